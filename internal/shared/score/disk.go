package score

import (
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

// class gives an item's files a fixed rank in place of their scores.
type class uint8

const (
	scored class = iota
	// onSibling is planned on another appliance of the PoP, so it is no use here.
	onSibling
	// moving is planned on another appliance that has yet to fill it. Two full appliances
	// may be swapping content, so a moving item must give way to what is planned here.
	moving
	// handingOver is moving to an appliance with room, and is kept until that one has it.
	handingOver
	// required is a pin, a forced release or a hot fill.
	required
)

// classRanks lie below or above all scores, since scores are shares.
var classRanks = [...]float64{onSibling: -1, moving: 1e-20, handingOver: protectedRank, required: 2 * protectedRank}

const protectedRank = 1e6

// A miss is on its way already, so keeping it costs nothing. A fill is extra
// traffic, so it must beat what it pushes out by this factor.
const fillMargin = 1.25

type entry[K comparable] struct {
	item *item
	size int64
	key  K
	part Part
}

// Disk is the bookkeeping of one disk, whose files are named by keys of type K.
// It holds no content, and is not safe for concurrent use.
type Disk[K comparable] struct {
	*Model
	onEvict  func(K)
	capacity int64
	used     int64
	entries  []entry[K]
	index    map[K]int32

	random    *rand.PCG
	victims   []victim[K]
	sampledAt time.Time
}

// NewDisk returns an empty disk. onEvict is told of each file that has lost its
// place, and must not call the disk.
func NewDisk[K comparable](model *Model, capacity int64, onEvict func(K)) *Disk[K] {
	return &Disk[K]{Model: model, onEvict: onEvict, capacity: capacity, index: map[K]int32{}, random: rand.NewPCG(1, 2)}
}

// Grow makes room in memory for so many more files, which makes inserting them much faster.
func (d *Disk[K]) Grow(files int) {
	d.entries = slices.Grow(d.entries, files)
	index := make(map[K]int32, len(d.index)+files)
	maps.Copy(index, d.index)
	d.index = index
}

// Has reports whether a file has a place.
func (d *Disk[K]) Has(key K) bool {
	_, held := d.index[key]
	return held
}

// Used is the size of all the files that have a place.
func (d *Disk[K]) Used() int64 { return d.used }

// Keep gives a file that missed a place, if it beats what it would push out.
func (d *Disk[K]) Keep(key K, file File) bool { return d.admit(key, file, 1) }

// Fill gives a planned file a place, if it beats what it would push out by
// enough to be worth fetching.
func (d *Disk[K]) Fill(key K, file File) bool { return d.admit(key, file, fillMargin) }

// admit gives a file a place, if its score is above margin times those of the files that it would evict.
func (d *Disk[K]) admit(key K, file File, margin float64) bool {
	if d.Has(key) {
		return true
	}
	if file.Size > d.capacity || !d.makeRoom(file.Size, d.rankOf(file, margin)) {
		return false
	}
	d.Insert(key, file)
	return true
}

// Insert gives a file a place without making room. It is for files that are
// found on the disk, and for correcting a size. Follow it with Resize.
func (d *Disk[K]) Insert(key K, file File) {
	d.Remove(key)
	it := d.item(file.Item)
	it.bytes += max(file.Size, 1)
	d.add(entry[K]{item: it, size: file.Size, key: key, part: file.Part})
}

// Remove forgets a file that is gone for another reason than eviction.
func (d *Disk[K]) Remove(key K) {
	if i, held := d.index[key]; held {
		e := d.take(int(i))
		e.item.bytes -= max(e.size, 1)
	}
}

// Resize sets the capacity, and evicts what no longer fits.
func (d *Disk[K]) Resize(capacity int64) {
	d.capacity = max(capacity, 0)
	d.makeRoom(0, math.Inf(1))
}

// FreeFor evicts as many bytes as a file has, if they rank below it. It is for a
// disk that has turned out smaller than its capacity, and reports whether it could.
func (d *Disk[K]) FreeFor(file File) bool {
	supposedlyFree := d.capacity - d.used
	return d.makeRoom(supposedlyFree+max(file.Size, 1), d.rankOf(file, fillMargin))
}

// rankOf is the rank that files must be below to give way to the given one.
func (d *Disk[K]) rankOf(file File, margin float64) float64 {
	it := d.item(file.Item)
	if it.class != scored {
		return classRanks[it.class]
	}
	return d.score(it, file.Part) / margin
}

func (d *Disk[K]) rank(e *entry[K]) float64 {
	if e.item.class != scored {
		return classRanks[e.item.class]
	}
	return d.score(e.item, e.part)
}

// makeRoom evicts files that rank below the given rank until size more bytes
// fit. If there are not enough of them, it evicts nothing.
func (d *Disk[K]) makeRoom(size int64, rank float64) bool {
	var onStack [4]entry[K] // Most calls evict only a few files, and then allocate nothing.
	victims := onStack[:0]
	for d.used+size > d.capacity {
		i, found := d.findVictim(rank)
		if !found {
			for _, e := range victims {
				d.add(e)
			}
			return false
		}
		victims = append(victims, d.take(i))
	}
	for _, e := range victims {
		e.item.bytes -= max(e.size, 1)
		d.onEvict(e.key)
	}
	return true
}

func (d *Disk[K]) add(e entry[K]) {
	d.index[e.key] = int32(len(d.entries))
	d.entries = append(d.entries, e)
	d.used += e.size
}

// take removes an entry, and moves the last one into its place.
func (d *Disk[K]) take(i int) entry[K] {
	e := d.entries[i]
	last := len(d.entries) - 1
	d.entries[i] = d.entries[last]
	d.index[d.entries[i].key] = int32(i)
	d.entries = d.entries[:last]
	delete(d.index, e.key)
	d.used -= e.size
	return e
}
