package table

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"cacheadvisor/internal/ingest/lines"
	"cacheadvisor/internal/ingest/value"
)

// Options settle what a file leaves ambiguous. The zero value settles nothing.
type Options struct {
	lines.Options
	Decimal   value.Mark
	DateOrder value.Order
	Zone      *time.Location // of times that name none

	// Note, if set, is told of anything that was passed over, such as a row of totals.
	Note func(message string)
}

// AddFlags adds --encoding, --max-unpacked, --decimal, --date-order and --timezone.
func (o *Options) AddFlags(flags *pflag.FlagSet) {
	o.Options.AddFlags(flags)
	flags.Func("decimal", "the decimal `mark`, point or comma, where a file does not show it", func(s string) error {
		switch strings.ToLower(s) {
		case "point", "dot", ".":
			o.Decimal = value.Point
		case "comma", ",":
			o.Decimal = value.Comma
		default:
			return errors.New("write point or comma")
		}
		return nil
	})
	flags.Func("date-order", "the `order`, dmy or mdy, of dates such as 03/04/2026, where a file does not show it", func(s string) error {
		o.DateOrder = value.Order(strings.ToLower(s))
		if o.DateOrder != value.DayFirst && o.DateOrder != value.MonthFirst {
			return errors.New("write dmy or mdy")
		}
		return nil
	})
	flags.Func("timezone", "IANA `zone` of times that name none, such as UTC or Asia/Tokyo", func(s string) (err error) {
		o.Zone, err = value.Zone(s)
		return err
	})
}

// Notef passes a message to Note, if that is set.
func (o *Options) Notef(format string, args ...any) {
	if o.Note != nil {
		o.Note(fmt.Sprintf(format, args...))
	}
}
