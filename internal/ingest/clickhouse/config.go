// Package clickhouse reads history from a table of views or requests in ClickHouse.
// ClickHouse adds up each day itself, so that no raw row reaches Postgres.
//
// It uses the HTTP interface. Every name and value is a bound parameter, and no query
// changes a setting, so a user with readonly = 1 and SELECT on the table is enough.
//
// Fetch stores days in Postgres for the nightly run, and Read returns them for a backtest.
// Both use the queries in source.go.
package clickhouse

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// Config says where the table is. With no URL, ClickHouse is not used.
type Config struct {
	URL   string
	Table string // may start with its database and a dot
	// Columns maps our names to the table's, where they differ.
	Columns map[string]string
}

// Our names for the columns. Those of a views file mean the same here.
var (
	requiredColumns = []string{"viewed_at", "pop_id", "title_id"}
	optionalColumns = []string{"episode_id", "bitrate_kbps", "bytes", "views", "offset_bytes"}
)

// AddFlags adds the flags that set the Config. Call Check once they are parsed.
func (c *Config) AddFlags(flags *pflag.FlagSet) {
	flags.StringVar(&c.URL, "clickhouse-url", "", "read views from ClickHouse at this `URL`, such as https://reader:password@host:8443")
	flags.StringVar(&c.Table, "clickhouse-table", "", "`name` of the table or view, such as cdn.plays")
	flags.StringToStringVar(&c.Columns, "clickhouse-columns", nil,
		"the table's `names` where they differ from ours, such as viewed_at=ts,pop_id=site. Ours are "+
			strings.Join(requiredColumns, ", ")+" and, if the table has them, "+strings.Join(optionalColumns, ", "))
	flags.Lookup("clickhouse-columns").DefValue = ""
}

// IsSet reports whether any of the flags was given.
func (c Config) IsSet() bool { return c.URL != "" || c.Table != "" || len(c.Columns) > 0 }

// Check finds the mistakes that can be found without asking ClickHouse.
func (c Config) Check() error {
	if !c.IsSet() {
		return nil
	}
	// The error of url.Parse would quote the password.
	address, err := url.Parse(c.URL)
	if err != nil || address.Host == "" || address.Scheme != "http" && address.Scheme != "https" {
		return errors.New("--clickhouse-url must be the address of the HTTP interface, such as https://reader:password@host:8443")
	}
	if c.Table == "" {
		return errors.New("--clickhouse-url needs --clickhouse-table")
	}
	known := slices.Concat(requiredColumns, optionalColumns)
	for _, ours := range slices.Sorted(maps.Keys(c.Columns)) {
		if !slices.Contains(known, ours) {
			return fmt.Errorf("--clickhouse-columns: %q is not one of our names, which are %s", ours, strings.Join(known, ", "))
		}
	}
	return nil
}
