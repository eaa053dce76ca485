package cacheclient

import (
	"crypto/md5"
	"crypto/sha256"
	"encoding/hex"
	"hash"
	"strconv"
	"strings"
)

// Checker tells whether the bytes written to it are the content that a
// catalog.File's Tag stands for.
type Checker struct {
	kind   string
	want   string
	digest hash.Hash // nil if the tag is only a size
	size   int64
}

// NewChecker returns a Checker to which nothing has been written.
func NewChecker(tag string) *Checker {
	c := &Checker{}
	c.kind, c.want, _ = strings.Cut(tag, ":")
	switch c.kind {
	case "sha256":
		c.digest = sha256.New()
	case "md5":
		c.digest = md5.New()
	}
	return c
}

// HasChecksum reports whether the tag says more than the size.
func (c *Checker) HasChecksum() bool { return c.digest != nil }

func (c *Checker) Write(p []byte) (int, error) {
	c.size += int64(len(p))
	if c.digest != nil {
		c.digest.Write(p)
	}
	return len(p), nil
}

// Size is the number of bytes written so far.
func (c *Checker) Size() int64 { return c.size }

// Matches reports whether the bytes written so far are the whole content.
func (c *Checker) Matches() bool {
	if c.digest == nil {
		return strconv.FormatInt(c.size, 10) == c.want
	}
	return hex.EncodeToString(c.digest.Sum(nil)) == c.want
}
