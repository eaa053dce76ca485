package edge

import (
	"crypto/md5"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"hash"
	"io"

	"cacheadvisor/internal/shared/catalog"
)

var errMismatch = errors.New("the file is not the one in the catalogue")

// verifier compares a body with the catalogue's entry as the body is read. It returns the
// last bytes only once the size and the checksum are known to be right, so nobody receives
// the whole of a wrong file.
type verifier struct {
	body io.Reader
	left int64
	hash hash.Hash // nil if the catalogue has only the size
	sum  string
}

func verify(body io.Reader, want *catalog.File) io.Reader {
	v := &verifier{body: body, left: want.SizeBytes}
	switch {
	case want.SHA256 != "":
		v.hash = sha256.New()
		v.sum = want.SHA256
	case want.MD5 != "":
		v.hash = md5.New()
		v.sum = want.MD5
	}
	return v
}

func (v *verifier) Read(p []byte) (int, error) {
	n, err := v.body.Read(p)
	v.left -= int64(n)
	if v.hash != nil {
		v.hash.Write(p[:n])
	}
	switch {
	case v.left < 0, v.left > 0 && errors.Is(err, io.EOF):
		return 0, errMismatch
	case v.left > 0:
		return n, err
	}
	// The listed size has been reached. Try to read one more byte, which a right file does not have.
	if err == nil {
		_, err = io.ReadFull(v.body, make([]byte, 1))
	}
	tooLong := err == nil
	wrongSum := v.hash != nil && hex.EncodeToString(v.hash.Sum(nil)) != v.sum
	switch {
	case tooLong, wrongSum:
		return 0, errMismatch
	case !errors.Is(err, io.EOF):
		return 0, err
	default:
		return n, io.EOF
	}
}
