// Package units parses and formats sizes and percentages for people to read.
package units

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// ParseBytes reads a size such as 1048576, 500MB or 1.5 TiB.
func ParseBytes(s string) (int64, error) {
	s = strings.TrimSpace(s)
	if n, err := strconv.ParseInt(s, 10, 64); err == nil && n >= 0 {
		return n, nil
	}
	// humanize drops commas, and would read "1,5 GB" as 15 GB.
	n, err := humanize.ParseBytes(s)
	if err != nil || n > math.MaxInt64 || strings.Contains(s, ",") {
		return 0, fmt.Errorf("%q is not a size: write bytes, or a number and a unit such as 1.5GB or 64MiB", s)
	}
	return int64(n), nil
}

// FormatBytes writes a size in decimal units, such as "1.5 GB".
func FormatBytes(n int64) string {
	if n < 0 {
		return "-" + FormatBytes(-n)
	}
	return humanize.Bytes(uint64(n))
}

// Bytes is a size that can be a command-line flag.
type Bytes int64

// Set implements pflag.Value.
func (b *Bytes) Set(s string) error {
	n, err := ParseBytes(s)
	*b = Bytes(n)
	return err
}

// Type implements pflag.Value.
func (*Bytes) Type() string { return "size" }

func (b *Bytes) String() string {
	if *b == 0 {
		return "0"
	}
	return FormatBytes(int64(*b))
}

// FormatPercent writes a share of 1 as a percentage with one decimal.
func FormatPercent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }
