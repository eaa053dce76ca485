package score

import (
	"cmp"
	"slices"
)

// Scores change with every play, so keeping all the files in order would be slow.
// Instead the disk ranks a random sample, and evicts the worst of those in turn.
// They are among the worst few percent of the whole disk, which is close enough.
const (
	sampleSize       = 512
	victimsPerSample = 24
)

// victim is a file that ranked low when it was sampled.
type victim[K comparable] struct {
	key  K
	rank float64
}

// findVictim returns the index of one of the worst files, if that ranks below limit.
func (d *Disk[K]) findVictim(limit float64) (index int, found bool) {
	if len(d.entries) <= 2*victimsPerSample {
		return d.worstOfAll(limit)
	}
	if !d.sampledAt.Equal(d.now) {
		d.victims = d.victims[:0]
	}
	for {
		if len(d.victims) == 0 {
			d.sampleVictims()
		}
		next := d.victims[len(d.victims)-1]
		i, held := d.index[next.key]
		if !held {
			d.victims = d.victims[:len(d.victims)-1]
			continue
		}
		rank := d.rank(&d.entries[i])
		switch {
		case rank > max(d.victims[0].rank, 2*next.rank):
			d.victims = d.victims[:len(d.victims)-1] // It has been played since it was sampled.
		case rank >= limit && limit >= protectedRank:
			// A required file must get in, even if the sample held only others of its class.
			return d.worstOfAll(limit)
		default:
			return int(i), rank < limit
		}
	}
}

// sampleVictims leaves the worst files of a sample in d.victims, the very worst last.
func (d *Disk[K]) sampleVictims() {
	count := len(d.entries)
	var indices [sampleSize]int32
	var ranks [sampleSize]float64
	size := min(count, sampleSize)
	for i := range size {
		indices[i] = int32(i)
		if count > sampleSize {
			// This maps 32 random bits onto 0..count-1 without a division.
			random := d.random.Uint64() >> 32
			indices[i] = int32((random * uint64(count)) >> 32)
		}
	}
	// A loop of its own lets the processor wait for many entries' memory at once.
	for i := range size {
		ranks[i] = d.rank(&d.entries[indices[i]])
	}
	wanted := max(victimsPerSample*size/sampleSize, 1)
	for i, rank := range ranks[:size] {
		if len(d.victims) == wanted {
			if rank >= d.victims[0].rank {
				continue
			}
			d.victims = slices.Delete(d.victims, 0, 1)
		}
		at, _ := slices.BinarySearchFunc(d.victims, rank, func(v victim[K], rank float64) int { return cmp.Compare(rank, v.rank) })
		d.victims = slices.Insert(d.victims, at, victim[K]{key: d.entries[indices[i]].key, rank: rank})
	}
	d.sampledAt = d.now
}

// worstOfAll is like findVictim, but looks at every file.
func (d *Disk[K]) worstOfAll(limit float64) (index int, found bool) {
	for i := range d.entries {
		if rank := d.rank(&d.entries[i]); rank < limit {
			index = i
			found = true
			limit = rank
		}
	}
	return index, found
}
