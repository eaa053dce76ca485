package main

import (
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/pflag"

	"cacheadvisor/internal/shared/catalog"
)

// maxDays bounds the flags that give a span of history or of the calendar. It is ten years.
const maxDays = 3660

func dayFlag(flags *pflag.FlagSet, day *catalog.Day, name, usage string) {
	flags.Var(parsedFlag(day, catalog.ParseDay), name, usage)
}

// parsed is a flag value that is set by a parsing function, so bad text fails at once.
type parsed[T comparable] struct {
	value *T
	parse func(string) (T, error)
}

func parsedFlag[T comparable](value *T, parse func(string) (T, error)) pflag.Value {
	return parsed[T]{value: value, parse: parse}
}

func (parsed[T]) Type() string { return "value" }

func (p parsed[T]) Set(text string) (err error) {
	*p.value, err = p.parse(text)
	return err
}

// String is empty for the zero value, so that the help shows no default for it.
func (p parsed[T]) String() string {
	var zero T
	if *p.value == zero {
		return ""
	}
	return fmt.Sprint(*p.value)
}

func parseNumber(text string) (float64, error) { return strconv.ParseFloat(text, 64) }

// within wraps a parser so that it accepts only values from least to most.
func within[T ~int | ~int64 | ~float64](parse func(string) (T, error), least, most T) func(string) (T, error) {
	return func(text string) (T, error) {
		value, err := parse(text)
		if err == nil && value >= least && value <= most {
			return value, nil
		}
		return 0, fmt.Errorf("give a value from %v to %v", least, most)
	}
}

// parseTime reads the text of a flag as an RFC 3339 time, or as a duration after from.
func parseTime(flag, text string, from time.Time) (time.Time, error) {
	if d, err := time.ParseDuration(text); err == nil {
		return from.Add(d).UTC(), nil
	}
	t, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return t, fmt.Errorf("--%s needs a time with its zone, such as 2027-05-29T19:00:00+02:00, or a duration such as 4h", flag)
	}
	return t.UTC(), nil
}
