//go:build !linux

package server

import "errors"

const canSendFile = false

func (c *conn) sendFile(*filePart) error { return errors.ErrUnsupported }
