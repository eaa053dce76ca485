package disk

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"

	"cacheadvisor/internal/shared/score"
)

// LoadModel reads the demand that an earlier run saved. Without it the kept
// misses would all score 0 after a restart, and be evicted in any order. A file
// that is missing or unreadable costs no more than that, so it is no error.
func LoadModel(path string) *score.Model {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return score.NewModel()
	}
	var model *score.Model
	if err == nil {
		defer file.Close()
		model, err = score.LoadModel(bufio.NewReader(file))
	}
	if err != nil {
		slog.Warn("starting with no memory of recent demand", "file", path, "error", err)
		return score.NewModel()
	}
	return model
}

// SaveModel writes the recent demand for LoadModel. It does not sync, since a
// file that a crash has cut short is simply not read.
func (d *Disk) SaveModel(path string) error {
	d.lock(d.now())
	write := d.scores.Save()
	d.mu.Unlock()

	temporary := path + ".new"
	file, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o640)
	if err != nil {
		return fmt.Errorf("save the recent demand: %w", err)
	}
	err = errors.Join(write(file), file.Close())
	if err == nil {
		err = os.Rename(temporary, path)
	}
	if err != nil {
		return fmt.Errorf("save the recent demand: %w", errors.Join(err, os.Remove(temporary)))
	}
	return nil
}
