package origin

import (
	"errors"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"cacheadvisor/internal/shared/cli"
)

// UserAgent marks a filler's own requests, so that readers of access logs do not count them
// as demand.
const UserAgent = "cacheadvisor-filler/1"

const defaultStallTimeout = 30 * time.Second

// Config says how to talk to an origin. The zero value works.
type Config struct {
	// Header goes with every request. It may set Host and User-Agent.
	Header http.Header
	// StallTimeout is the longest wait for a response, or for the next bytes
	// of its body. Time between reads does not count. 0 is 30 s.
	StallTimeout time.Duration
	// CAFile holds the certificates to trust, in PEM; empty for the system's.
	CAFile string

	// S3Endpoint is the URL of an S3-compatible service; empty for Amazon's.
	S3Endpoint string
	// S3Region is asked of the service if empty.
	S3Region string
	// S3InstanceRole also looks for credentials where a cloud machine or
	// container offers them, after the environment and the credentials file.
	S3InstanceRole bool
}

// AddFlags adds the flags that fill in c. The origin's location is not among them.
func (c *Config) AddFlags(flags *pflag.FlagSet) {
	flags.Var(HeaderFlag(&c.Header), "origin-header", "`header` for every request to the origin, as 'Name: value' or @file; may be repeated")
	cli.Env(flags, "origin-header", "ADVISOR_ORIGIN_HEADER")
	flags.DurationVar(&c.StallTimeout, "origin-timeout", defaultStallTimeout, "give up on a request after this long without a byte")
	flags.StringVar(&c.CAFile, "origin-ca", "", "PEM `file` of the certificates to trust at the origin")
	c.AddS3Flags(flags)
}

// AddS3Flags adds only the flags that say how to reach a bucket.
func (c *Config) AddS3Flags(flags *pflag.FlagSet) {
	flags.StringVar(&c.S3Endpoint, "s3-endpoint", "", "`URL` of an S3-compatible service")
	cli.Env(flags, "s3-endpoint", "AWS_ENDPOINT_URL")
	flags.StringVar(&c.S3Region, "s3-region", "", "`region` of the bucket")
	cli.Env(flags, "s3-region", "AWS_REGION")
	flags.BoolVar(&c.S3InstanceRole, "s3-instance-role", false, "also take S3 credentials from the machine's or container's role")
}

// HeaderFlag is a repeatable flag that adds "Name: value" to a header. "@file"
// adds a file's lines, which keeps a secret off the command line.
func HeaderFlag(h *http.Header) pflag.Value { return headerFlag{h} }

type headerFlag struct{ header *http.Header }

func (headerFlag) String() string { return "" } // values are often secrets
func (headerFlag) Type() string   { return "header" }

func (f headerFlag) Set(text string) error {
	if name, ok := strings.CutPrefix(text, "@"); ok {
		content, err := os.ReadFile(name)
		if err != nil {
			return err
		}
		text = strings.TrimPrefix(string(content), "\ufeff")
	}
	if *f.header == nil {
		*f.header = http.Header{}
	}
	for line := range strings.Lines(text) {
		if strings.TrimSpace(line) == "" {
			continue
		}
		name, value, ok := strings.Cut(strings.TrimSpace(line), ":")
		if !ok || name == "" || strings.ContainsAny(name, " \t") {
			return errors.New("write a header as 'Name: value'")
		}
		f.header.Add(name, strings.TrimSpace(value))
	}
	return nil
}
