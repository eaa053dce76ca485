package postgres

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
)

// janitorScript notes the latest process id on its input. The input ends when
// this program does, however that comes about. The script then deletes the
// files among its arguments, interrupts that process, waits until every holder
// of the pipe on descriptor 3 is gone, and deletes the folders.
const janitorScript = `trap '' HUP INT TERM
while read -r line; do pid=$line; done
rm -f -- "$@"
[ -z "$pid" ] || kill -INT "$pid"
read -r line <&3
rm -rf -- "$@"`

// A janitor is a shell that cleans up after this program, even after SIGKILL.
// Linux's parent-death signal would not do: macOS lacks it, and it deletes nothing.
type janitor struct {
	shell *exec.Cmd
	input io.WriteCloser
	// alive is inherited by every process that the janitor has to wait for.
	alive *os.File
}

// startJanitor keeps lock open in the janitor, so that no successor starts
// before the paths in remove are gone.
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

// start runs cmd in the janitor's care, which extends to one process at a time.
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
		// The id may now be given to a stranger. The write fails only after
		// finish, when the janitor is past caring.
		_, _ = fmt.Fprintln(j.input)
		return err
	}, nil
}

// finish does in good order what this program's death would do, and waits for it.
func (j *janitor) finish() error {
	if err := errors.Join(j.input.Close(), j.alive.Close(), j.shell.Wait()); err != nil {
		return fmt.Errorf("clean up after Postgres: %w", err)
	}
	return nil
}
