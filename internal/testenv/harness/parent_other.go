//go:build !linux

package harness

import "syscall"

// endWithParent can do nothing here: programs outlive a test that is killed.
func endWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{} }
