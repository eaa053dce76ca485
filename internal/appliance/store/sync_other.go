//go:build !linux

package store

func startWriteback(*Writer) {}

func syncBatch(batch []*Writer) error { return syncEach(batch) }
