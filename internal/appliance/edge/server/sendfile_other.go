//go:build !linux

package server

import "errors"

const canSendFile = false

type fileSender struct{}

func (*conn) sendFile([]byte, *filePart) error { return errors.ErrUnsupported }
