package postgres

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
)

// janitorScript reads process ids from its input, and remembers the latest. An empty
// line means that the process has ended. The input closes when this program ends, even
// by SIGKILL. The script then does the following:
//
//  1. It deletes the files among its arguments.
//  2. It interrupts the process, which makes Postgres shut down.
//  3. It waits until every process that inherited the pipe on descriptor 3 has exited.
//  4. It deletes the folders among its arguments.
const janitorScript = `trap '' HUP INT TERM
while read -r line; do pid=$line; done
rm -f -- "$@"
[ -z "$pid" ] || kill -INT "$pid"
read -r line <&3
rm -rf -- "$@"`

// janitor is a shell that cleans up after this program, even after SIGKILL. Linux's
// parent-death signal would not be enough, because macOS lacks it and it deletes
// nothing.
type janitor struct {
	shell *exec.Cmd
	input io.WriteCloser
	// alive is inherited by every process that the janitor has to wait for.
	alive *os.File
}

// startJanitor passes lock on to the janitor, so that no other server can start in the
// folder before the paths in remove are gone.
func startJanitor(lock *os.File, remove []string) (*janitor, error) {
	gone, alive, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer gone.Close()
	shell := exec.Command("/bin/sh", append([]string{"-c", janitorScript, "janitor"}, remove...)...)
	shell.ExtraFiles = []*os.File{gone, lock}
	// In a group of its own, it survives a signal to ours.
	shell.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	input, err := shell.StdinPipe()
	if err == nil {
		err = shell.Start()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("start /bin/sh: %w", err), alive.Close())
	}
	return &janitor{shell: shell, input: input, alive: alive}, nil
}

// start runs cmd, and has the janitor stop it if this program ends. The janitor watches
// only one process at a time.
func (j *janitor) start(cmd *exec.Cmd) (wait func() error, err error) {
	cmd.ExtraFiles = append(cmd.ExtraFiles, j.alive)
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	if _, err := fmt.Fprintln(j.input, cmd.Process.Pid); err != nil {
		return nil, errors.Join(err, cmd.Process.Kill(), cmd.Wait())
	}
	return func() error {
		err := cmd.Wait()
		// The process id may now be reused, so the janitor must forget it. The write can
		// fail only after finish, when it no longer matters.
		_, _ = fmt.Fprintln(j.input)
		return err
	}, nil
}

// finish has the janitor clean up as it would if this program ended, and waits for it.
func (j *janitor) finish() error {
	if err := errors.Join(j.input.Close(), j.alive.Close(), j.shell.Wait()); err != nil {
		return fmt.Errorf("clean up after Postgres: %w", err)
	}
	return nil
}
