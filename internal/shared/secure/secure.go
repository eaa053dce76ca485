// Package secure builds the TLS settings of every client and listener.
package secure

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/spf13/pflag"
)

// reloadInterval is how soon a renewed certificate is picked up.
const reloadInterval = time.Minute

// ClientTLS trusts the authorities in caFile, or the system's if it is empty.
func ClientTLS(caFile string) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if caFile == "" {
		return config, nil
	}
	pem, err := os.ReadFile(caFile)
	if err != nil {
		return nil, fmt.Errorf("read the certificate authority: %w", err)
	}
	config.RootCAs = x509.NewCertPool()
	if !config.RootCAs.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", caFile)
	}
	return config, nil
}

// KeyPair names the PEM files of a certificate and its key.
type KeyPair struct{ CertFile, KeyFile string }

// AddFlags adds --tls-cert and --tls-key.
func (k *KeyPair) AddFlags(flags *pflag.FlagSet) {
	flags.StringVar(&k.CertFile, "tls-cert", "", "serve HTTPS with the certificate in this PEM `file`")
	flags.StringVar(&k.KeyFile, "tls-key", "", "PEM `file` with the key of --tls-cert")
}

// Load reads the pair.
func (k KeyPair) Load() (tls.Certificate, error) {
	if k.CertFile == "" || k.KeyFile == "" {
		return tls.Certificate{}, errors.New("a certificate and its key must be given together")
	}
	cert, err := tls.LoadX509KeyPair(k.CertFile, k.KeyFile)
	if err != nil {
		return cert, fmt.Errorf("load the certificate: %w", err)
	}
	return cert, nil
}

// ServerTLS returns a listener's settings, or nil if no files are named. The
// files are read again from time to time, so a renewal needs no restart.
func (k KeyPair) ServerTLS() (*tls.Config, error) {
	if k == (KeyPair{}) {
		return nil, nil
	}
	first, err := k.Load()
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	current := &first
	loaded := time.Now()
	return &tls.Config{
		MinVersion: tls.VersionTLS12,
		NextProtos: []string{"h2", "http/1.1"},
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			mu.Lock()
			defer mu.Unlock()
			if time.Since(loaded) > reloadInterval {
				loaded = time.Now()
				if renewed, err := k.Load(); err != nil {
					slog.Warn("keeping the old certificate", "error", err)
				} else {
					current = &renewed
				}
			}
			return current, nil
		},
	}, nil
}

// IsLoopback reports whether a host, with or without a port, names only this machine.
func IsLoopback(address string) bool {
	if host, _, err := net.SplitHostPort(address); err == nil {
		address = host
	}
	ip, err := netip.ParseAddr(strings.Trim(address, "[]"))
	return strings.EqualFold(address, "localhost") || err == nil && ip.IsLoopback()
}
