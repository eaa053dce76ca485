package catalog

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// maxIDBytes is the longest identifier accepted. Five fit in a Postgres index entry.
const maxIDBytes = 256

// CleanID returns the one spelling of the identifier of a PoP, an appliance, a
// title or an episode: printable text with its accents composed.
func CleanID(id string) (string, error) {
	switch {
	case id == "":
		return "", errors.New("the identifier is empty")
	case len(id) > maxIDBytes:
		return "", fmt.Errorf("the identifier is longer than the limit of %d bytes", maxIDBytes)
	case !strings.ContainsFunc(id, func(r rune) bool { return r < ' ' || r > '~' }):
		return id, nil
	case !utf8.ValidString(id):
		return "", fmt.Errorf("identifier %q is not valid UTF-8", id)
	case strings.ContainsFunc(id, unicode.IsControl):
		return "", fmt.Errorf("identifier %q holds a control character", id)
	}
	return norm.NFC.String(id), nil
}
