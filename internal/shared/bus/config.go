package bus

import (
	"crypto/tls"
	"errors"
	"fmt"
	"strings"

	"github.com/segmentio/kafka-go/sasl"
	"github.com/segmentio/kafka-go/sasl/plain"
	"github.com/segmentio/kafka-go/sasl/scram"
	"github.com/spf13/pflag"

	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/secure"
)

// DefaultTopicPrefix starts every topic's name unless Config says otherwise.
const DefaultTopicPrefix = "cacheadvisor"

// ErrNoBrokers is returned by Open when the configuration names no broker.
var ErrNoBrokers = errors.New("no Kafka brokers: set ADVISOR_KAFKA_BROKERS or --kafka-brokers ('advisor stack' runs one)")

// Config says how to reach Kafka.
type Config struct {
	Brokers     []string
	TopicPrefix string

	TLS        bool // implied by CAFile and ClientCert
	CAFile     string
	ClientCert secure.KeyPair

	SASLMechanism      string // empty for none
	Username, Password string
}

// AddFlags adds the --kafka-… flags, each with its ADVISOR_KAFKA_… variable.
func (c *Config) AddFlags(flags *pflag.FlagSet) {
	own := pflag.NewFlagSet("kafka", pflag.ContinueOnError)
	own.StringSliceVar(&c.Brokers, "kafka-brokers", nil, "Kafka brokers, as `host:port` with commas between")
	own.StringVar(&c.TopicPrefix, "kafka-topic-prefix", DefaultTopicPrefix, "start of every topic's `name`")
	own.BoolVar(&c.TLS, "kafka-tls", false, "connect to Kafka over TLS")
	own.StringVar(&c.CAFile, "kafka-ca", "", "PEM `file` of the authority that signed the brokers' certificates")
	own.StringVar(&c.ClientCert.CertFile, "kafka-cert", "", "PEM `file` of a client certificate")
	own.StringVar(&c.ClientCert.KeyFile, "kafka-key", "", "PEM `file` with the key of --kafka-cert")
	own.StringVar(&c.SASLMechanism, "kafka-sasl", "", "SASL `mechanism`: plain, scram-sha-256 or scram-sha-512")
	own.StringVar(&c.Username, "kafka-username", "", "SASL user `name`")
	own.StringVar(&c.Password, "kafka-password", "", "SASL `password`; the variable keeps it out of the process list")
	own.VisitAll(func(f *pflag.Flag) {
		cli.Env(own, f.Name, "ADVISOR_"+strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_")))
	})
	flags.AddFlagSet(own)
}

// tlsConfig returns nil for plain text.
func (c Config) tlsConfig() (*tls.Config, error) {
	hasCert := c.ClientCert != secure.KeyPair{}
	if !c.TLS && c.CAFile == "" && !hasCert {
		return nil, nil
	}
	config, err := secure.ClientTLS(c.CAFile)
	if err != nil || !hasCert {
		return config, err
	}
	cert, err := c.ClientCert.Load()
	config.Certificates = []tls.Certificate{cert}
	return config, err
}

// mechanism returns nil for no authentication.
func (c Config) mechanism() (sasl.Mechanism, error) {
	if (c.SASLMechanism == "") != (c.Username == "") {
		return nil, errors.New("--kafka-sasl and --kafka-username must be given together")
	}
	algorithm := scram.SHA256
	switch strings.ToLower(c.SASLMechanism) {
	case "":
		return nil, nil
	case "plain":
		return plain.Mechanism{Username: c.Username, Password: c.Password}, nil
	case "scram-sha-256":
	case "scram-sha-512":
		algorithm = scram.SHA512
	default:
		return nil, fmt.Errorf("SASL mechanism %q is not plain, scram-sha-256 or scram-sha-512", c.SASLMechanism)
	}
	mechanism, err := scram.Mechanism(algorithm, c.Username, c.Password)
	if err != nil {
		// The library's error quotes the password.
		return nil, errors.New("the SASL user name or password holds a character that SCRAM forbids")
	}
	return mechanism, nil
}
