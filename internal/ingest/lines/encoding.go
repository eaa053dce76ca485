package lines

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const byteOrderMark = "\uFEFF"

// marks are the byte-order marks. UTF-32's must be tried first, because it starts as UTF-16's does.
var marks = []struct {
	start    string
	encoding encoding.Encoding
}{
	{byteOrderMark, encoding.Nop},
	{"\xff\xfe\x00\x00", utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)},
	{"\x00\x00\xfe\xff", utf32.UTF32(utf32.BigEndian, utf32.UseBOM)},
	{"\xff\xfe", unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)},
	{"\xfe\xff", unicode.UTF16(unicode.BigEndian, unicode.UseBOM)},
}

// notText holds the first bytes of files that people mistake for text.
var notText = map[string]string{
	"PK\x03\x04":       "this is a zip archive or a workbook inside a packed file: unpack it",
	"\xd0\xcf\x11\xe0": "this is an .xls workbook, or one with a password: save it as .xlsx with no password, or as CSV",
	"\xfd7zXZ":         "this is packed with xz: unpack it, or use gzip or zstd",
	"BZh91AY":          "this is packed with bzip2: unpack it, or use gzip or zstd",
	"PAR1":             "this is a Parquet file inside a packed file: unpack it",
	"%PDF-":            "this is a PDF document, not a text file",
}

// windowsNames are the code pages whose Windows names no index knows.
var windowsNames = map[string]string{"cp932": "shift_jis", "cp936": "gbk", "cp949": "euc-kr", "cp950": "big5", "latin-1": "latin1"}

// Decode turns r into UTF-8. name may be empty. A byte-order mark wins over the
// name, so that one command can take files from several sources.
func Decode(r io.Reader, name string) (io.Reader, error) {
	from, err := encodingNamed(name)
	if err != nil {
		return nil, err
	}
	buffered := bufio.NewReader(r)
	start, err := buffered.Peek(8)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	for magic, advice := range notText {
		if bytes.HasPrefix(start, []byte(magic)) {
			return nil, errors.New(advice)
		}
	}
	if marked := markedEncoding(start); marked != nil {
		from = marked
	}
	if bytes.HasPrefix(start, []byte(byteOrderMark)) {
		_, _ = buffered.Discard(len(byteOrderMark)) // Peek has buffered it.
	}
	if from == encoding.Nop {
		return buffered, nil
	}
	return from.NewDecoder().Reader(buffered), nil
}

func markedEncoding(start []byte) encoding.Encoding {
	for _, mark := range marks {
		if bytes.HasPrefix(start, []byte(mark.start)) {
			return mark.encoding
		}
	}
	// Headers and log lines start in ASCII, where every other byte of UTF-16 is zero.
	switch {
	case len(start) < 4:
		return nil
	case start[0] != 0 && start[1] == 0 && start[2] != 0 && start[3] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case start[0] == 0 && start[1] != 0 && start[2] == 0 && start[3] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

func encodingNamed(name string) (encoding.Encoding, error) {
	name = strings.ToLower(name)
	if other, ok := windowsNames[name]; ok {
		name = other
	}
	found, err := htmlindex.Get(name)
	if name == "" || found == unicode.UTF8 {
		// The decoder would hide bad bytes behind replacement characters.
		return encoding.Nop, nil
	}
	if err != nil {
		found, _ = ianaindex.IANA.Encoding(name)
	}
	if found == nil {
		return nil, fmt.Errorf("--encoding %q is not known: try windows-1252, windows-1251, shift_jis, gbk or euc-kr", name)
	}
	return found, nil
}
