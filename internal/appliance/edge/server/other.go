//go:build !linux

package server

import (
	"errors"
	"time"
)

// Elsewhere files are copied, and each connection has a goroutine of its own.
const canSendFile = false

type (
	fileSender   struct{}
	poller       struct{}
	socketReader struct{}
)

func (*fileSender) send(*conn, []byte, *filePart) error { return errors.ErrUnsupported }

func newPoller(Limits, func(*conn) bool) *poller { return nil }
func (*poller) add(*conn, time.Time) bool        { return false }
func (*poller) close()                           {}

func (*socketReader) readArrived(*conn, []byte) (int, error) { return 0, errors.ErrUnsupported }
