package protocol

// Plans reports whether the PoP's plan wants the file that begins at an offset in the rendition.
func (l *Listing) Plans(offset int64) bool {
	return len(l.Planned) > 0 && (l.StartBytes == 0 || offset < l.StartBytes)
}

// HoldersOf returns those of Held whose copy reaches the file that begins at an offset.
func (l *Listing) HoldersOf(offset int64) (applianceIDs []string) {
	for _, id := range l.Held {
		start, isStart := l.HeldStarts[id]
		if !isStart || offset < start {
			applianceIDs = append(applianceIDs, id)
		}
	}
	return applianceIDs
}
