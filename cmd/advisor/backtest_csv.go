package main

import (
	"errors"
	"os"
	"strconv"

	"cacheadvisor/internal/offline/backtest"
	"cacheadvisor/internal/offline/safecsv"
	"cacheadvisor/internal/shared/catalog"
)

// csvFile is the file that the backtest's --plans or --moves writes.
type csvFile struct {
	*safecsv.Writer
	file *os.File
}

func createCSV(path string, header ...string) (csvFile, error) {
	file, err := os.Create(path)
	if err != nil {
		return csvFile{}, err
	}
	f := csvFile{Writer: safecsv.NewWriter(file), file: file}
	return f, f.Write(header...)
}

func (f csvFile) close() error { return errors.Join(f.Flush(), f.file.Close()) }

func (f csvFile) writePlan(day catalog.Day, popID string, titleIDs []string) error {
	date := day.String()
	for _, id := range titleIDs {
		if err := f.Write(date, popID, id); err != nil {
			return err
		}
	}
	return nil
}

func (f csvFile) writeMove(m backtest.Move) error {
	action := "drop"
	if m.Added {
		action = "add"
	}
	return f.Write(strconv.FormatInt(m.At, 10), m.PoPID, m.TitleID, strconv.FormatInt(m.Offset, 10), action)
}
