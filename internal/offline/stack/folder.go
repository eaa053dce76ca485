package stack

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/gofrs/flock"
)

// The entries of a stack's folder.
const (
	envFile      = "env"
	lockFile     = "stack.lock"
	manifestFile = "stack.json"
	postgresDir  = "postgres"
	kafkaDir     = "kafka"
)

var dataEntries = []string{envFile, postgresDir, kafkaDir}

const folderVersion = 1

// manifest marks a folder as a stack's, and remembers its ports.
type manifest struct {
	Version      int `json:"version"`
	PostgresPort int `json:"postgres_port"`
	KafkaPort    int `json:"kafka_port"`
}

// lockFolder creates the folder if need be, and fails if another stack is running in it.
func lockFolder(dir string) (*flock.Flock, error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, fmt.Errorf("create the stack's folder: %w", err)
	}
	lock := flock.New(filepath.Join(dir, lockFile))
	locked, err := lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("lock the stack's folder: %w", err)
	}
	if !locked {
		return nil, fmt.Errorf("a stack is already running in %s: use it through %s, or stop it", dir, filepath.Join(dir, envFile))
	}
	return lock, nil
}

// loadManifest reads the manifest of a locked folder, or writes one if the folder is
// new. It also removes any env file that a power cut has left behind.
func loadManifest(dir string) (manifest, error) {
	m := manifest{Version: folderVersion}
	path := filepath.Join(dir, manifestFile)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		if err := CheckUnused(dir); err != nil {
			return m, err
		}
		return m, m.save(dir)
	}
	if err != nil {
		return m, err
	}
	if err := json.Unmarshal(text, &m); err != nil {
		return m, fmt.Errorf("%s is damaged: %w", path, err)
	}
	if m.Version > folderVersion {
		return m, fmt.Errorf("%s has version %d and this program knows only %d: upgrade the program", path, m.Version, folderVersion)
	}
	return m, os.RemoveAll(filepath.Join(dir, envFile))
}

func (m manifest) save(dir string) error {
	text, err := json.Marshal(m)
	if err != nil {
		return err
	}
	return replaceFile(filepath.Join(dir, manifestFile), append(text, '\n'))
}

func (s *Stack) writeEnv() error {
	return replaceFile(s.EnvFile, fmt.Appendf(nil,
		"export ADVISOR_DATABASE_URL=%s\nexport ADVISOR_KAFKA_BROKERS=%s\n", s.DatabaseURL, s.KafkaBroker))
}

// replaceFile writes a file atomically, so that no reader sees half of it. Only its
// owner may read it.
func replaceFile(path string, content []byte) error {
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path))
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	err = errors.Join(err, file.Sync(), file.Close())
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return os.Rename(file.Name(), path)
}

var plainWord = regexp.MustCompile(`^[\w@%+:,./-]+$`)

// ShellWord quotes text, if need be, so that it can be pasted into a shell.
func ShellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// Erase deletes the data of a stack that is not running, and the other entries
// of its folder that are named.
func Erase(dir string, others ...string) error {
	lock, err := lockFolder(dir)
	if err != nil {
		return err
	}
	for _, name := range slices.Concat(dataEntries, others) {
		err = errors.Join(err, os.RemoveAll(filepath.Join(dir, name)))
	}
	return errors.Join(err, lock.Close())
}

// CheckUnused fails if a new stack would overwrite something in dir, or if one
// of the other entries that are named exists.
func CheckUnused(dir string, others ...string) error {
	for _, name := range slices.Concat(dataEntries, others) {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			return fmt.Errorf("%s already has an entry %q, which would be overwritten: choose another folder", dir, name)
		}
	}
	return nil
}
