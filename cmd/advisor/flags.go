package main

import (
	"fmt"
	"strconv"

	"github.com/spf13/pflag"

	"cacheadvisor/internal/shared/catalog"
)

func dayFlag(flags *pflag.FlagSet, day *catalog.Day, name, usage string) {
	flags.Var(parsedFlag(day, catalog.ParseDay), name, usage)
}

// parsed is a flag whose text is checked as it is read.
type parsed[T comparable] struct {
	value *T
	parse func(string) (T, error)
}

func parsedFlag[T comparable](value *T, parse func(string) (T, error)) pflag.Value {
	return parsed[T]{value, parse}
}

func (parsed[T]) Type() string { return "value" }

func (p parsed[T]) Set(text string) (err error) {
	*p.value, err = p.parse(text)
	return err
}

func (p parsed[T]) String() string {
	var zero T
	if *p.value == zero {
		return ""
	}
	return fmt.Sprint(*p.value)
}

func parseNumber(text string) (float64, error) { return strconv.ParseFloat(text, 64) }

func within[T ~int | ~int64 | ~float64](parse func(string) (T, error), least, most T) func(string) (T, error) {
	return func(text string) (T, error) {
		if value, err := parse(text); err == nil && value >= least && value <= most {
			return value, nil
		}
		return 0, fmt.Errorf("give a value from %v to %v", least, most)
	}
}
