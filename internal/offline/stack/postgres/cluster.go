package postgres

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	dataDir      = "data"
	passwordFile = "password"
	// predecessorTimeout is how long the server of a killed program gets to shut down.
	predecessorTimeout = time.Minute
)

// cluster is a server's locked folder, with all that it takes to run initdb and postgres
// in it.
type cluster struct {
	dir string
	// handle is dir, open and locked. Every child inherits it as descriptor 3,
	// so the lock lasts until the last of them has gone.
	handle   *os.File
	janitor  *janitor
	programs installation
	// account is the user that the server runs as, since it refuses to run as root. It is
	// nil if this program is not root.
	account *syscall.Credential
	// major is the release that wrote the data; 0 if there is none yet.
	major    int
	password string
}

func openCluster(ctx context.Context, config Config) (_ *cluster, err error) {
	c := &cluster{}
	c.dir, err = filepath.Abs(config.Dir)
	if err != nil {
		return nil, err
	}
	c.handle, err = lockDir(ctx, c.dir)
	if err != nil {
		return nil, err
	}
	c.janitor, err = startJanitor(c.handle, config.RemoveOnExit)
	if err != nil {
		return nil, errors.Join(err, c.handle.Close())
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, c.close())
		}
	}()
	c.major, err = readMajor(c.dir)
	if err != nil {
		return nil, err
	}
	c.programs, err = locate(ctx, config.BinDir, c.major)
	if err != nil {
		return nil, err
	}
	if os.Geteuid() == 0 {
		c.account, err = serverAccount(filepath.Join(c.dir, dataDir))
	}
	return c, err
}

func (c *cluster) close() error { return errors.Join(c.janitor.finish(), c.handle.Close()) }

// lockDir creates and locks a folder. If a killed program's server is still shutting
// down there, it waits for that.
func lockDir(ctx context.Context, dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	// The server's account must be able to enter the folder, whatever the umask is.
	if err := os.Chmod(dir, 0o711); err != nil {
		return nil, err
	}
	handle, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, predecessorTimeout,
		fmt.Errorf("a Postgres is still running; its process id is in %s/postmaster.pid", dataDir))
	defer cancel()
	for {
		err := syscall.Flock(int(handle.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			return handle, nil
		}
		if errors.Is(err, syscall.EWOULDBLOCK) {
			time.Sleep(pollInterval)
			err = context.Cause(ctx)
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("lock %s: %w", dir, err), handle.Close())
		}
	}
}

// readMajor returns the major version of PostgreSQL that wrote the data, or 0 if there
// is no data.
func readMajor(dir string) (int, error) {
	path := filepath.Join(dir, dataDir, "PG_VERSION")
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	major, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		return 0, fmt.Errorf("%s is damaged: %w", path, err)
	}
	return major, nil
}

// serverAccount picks the user that root runs the server as: the owner of existing data,
// or else postgres or nobody.
func serverAccount(data string) (*syscall.Credential, error) {
	if info, err := os.Stat(data); err == nil {
		if owner := info.Sys().(*syscall.Stat_t); owner.Uid != 0 {
			return &syscall.Credential{Uid: owner.Uid, Gid: owner.Gid}, nil
		}
	}
	for _, name := range []string{"postgres", "nobody"} {
		if account, err := user.Lookup(name); err == nil {
			uid, uidErr := strconv.ParseInt(account.Uid, 10, 64)
			gid, gidErr := strconv.ParseInt(account.Gid, 10, 64)
			return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, errors.Join(uidErr, gidErr)
		}
	}
	return nil, errors.New("cannot run Postgres as root, and there is no user postgres or nobody to run it as")
}

// serverPath names a file of the cluster for the server's programs. On Linux
// it leads through the inherited descriptor, which works however long the real
// path is, and even if a parent such as /root is closed to the server's account.
func (c *cluster) serverPath(name string) string {
	if runtime.GOOS == "linux" {
		return "/proc/self/fd/3/" + name
	}
	return filepath.Join(c.dir, name)
}

func (c *cluster) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(c.programs.dir, program), args...)
	cmd.Dir = "/"
	// PGDATA, PGPORT and their like are meant for some other server.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "PG") })
	cmd.Env = append(cmd.Env, "LC_ALL=C")
	cmd.ExtraFiles = []*os.File{c.handle}
	// Ctrl-C must not reach the server before its clients have finished.
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: c.account, Setpgid: true}
	return cmd
}

// initialize makes the cluster ready for a server to start in it.
func (c *cluster) initialize(ctx context.Context, noSync bool) error {
	if c.major == 0 {
		return c.create(ctx, noSync)
	}
	password, err := os.ReadFile(filepath.Join(c.dir, passwordFile))
	if err != nil {
		return fmt.Errorf("read the Postgres password: %w", err)
	}
	c.password = strings.TrimSpace(string(password))
	data := filepath.Join(c.dir, dataDir)
	// Data that root has copied here belongs to root, and the server could not open it.
	if info, err := os.Stat(data); err == nil && info.Sys().(*syscall.Stat_t).Uid == 0 {
		if err := c.handOver(data); err != nil {
			return err
		}
	}
	// The lock proves that no server runs, but after a reboot the id in this
	// file may be another process's, and Postgres would refuse to start.
	return os.RemoveAll(filepath.Join(data, "postmaster.pid"))
}

// create runs initdb. The data folder gets its real name only afterwards, so that what
// an interrupted initdb leaves is never taken for a cluster.
func (c *cluster) create(ctx context.Context, noSync bool) error {
	const unfinished = dataDir + ".new"
	data := filepath.Join(c.dir, unfinished)
	password := filepath.Join(c.dir, passwordFile)
	c.password = rand.Text()
	err := errors.Join(os.RemoveAll(data), os.Mkdir(data, 0o700), writeSynced(password, c.password+"\n"))
	if err == nil {
		err = errors.Join(c.handOver(data), c.handOver(password))
	}
	if err != nil {
		return fmt.Errorf("prepare %s: %w", c.dir, err)
	}
	cmd := c.command("initdb", "--pgdata", c.serverPath(unfinished), "--encoding", "UTF8", "--locale", "C",
		"--username", superuser, "--pwfile", c.serverPath(passwordFile), "--auth", "scram-sha-256")
	if noSync {
		cmd.Args = append(cmd.Args, "--no-sync")
	}
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	wait, err := c.janitor.start(cmd)
	if err == nil {
		err = wait()
	}
	if err != nil {
		return fmt.Errorf("run initdb in %s: %w\n%s", c.dir, err, bytes.TrimSpace(stderr.Bytes()))
	}
	return errors.Join(os.Rename(data, filepath.Join(c.dir, dataDir)), ctx.Err())
}

// handOver gives a file or a tree to the server's account.
func (c *cluster) handOver(root string) error {
	if c.account == nil {
		return nil
	}
	return filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return os.Lchown(path, int(c.account.Uid), int(c.account.Gid))
	})
}

func writeSynced(path, text string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.WriteString(text)
	return errors.Join(err, file.Sync(), file.Close())
}
