// Package value reads numbers, sizes, dates and times in the spellings that
// people and their programs use. It never guesses: where a spelling has two
// readings and the caller has not chosen one, the error names the flag that chooses.
//
// Each exported function reads one kind of value. MarkOf and OrderOf let a caller settle
// an ambiguous value by the others in its file.
package value

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// Errors that more of the same file, or a flag, can settle.
var (
	ErrDecimalMark = errors.New("say which mark is the decimal one with --decimal point or --decimal comma")
	ErrDateOrder   = errors.New("say which comes first with --date-order dmy or --date-order mdy")
)

const maxQuoted = 60

// Quote shows users' text in an error message, cut to a readable length.
func Quote(s string) string {
	if len(s) > maxQuoted {
		return fmt.Sprintf("%.*q…", maxQuoted, s)
	}
	return fmt.Sprintf("%q", s)
}

// Bool reads yes or no.
func Bool(s string) (bool, error) {
	switch strings.ToLower(fold(s)) {
	case "true", "t", "yes", "y", "1", "1.0", "x", "on", "wahr", "vrai", "verdadero":
		return true, nil
	case "false", "f", "no", "n", "0", "0.0", "off", "falsch", "faux", "falso":
		return false, nil
	}
	return false, fmt.Errorf("%s is not true or false", Quote(s))
}

// fold turns full-width digits, no-break spaces and typographic minus signs into ASCII.
func fold(s string) string {
	for i := range len(s) {
		if s[i] >= utf8.RuneSelf {
			return typography.Replace(norm.NFKC.String(s))
		}
	}
	return s
}

var typography = strings.NewReplacer("−", "-", "–", "-", "’", "'")

func allDigits(s string) bool {
	for i := range len(s) {
		if s[i] < '0' || s[i] > '9' {
			return false
		}
	}
	return s != ""
}
