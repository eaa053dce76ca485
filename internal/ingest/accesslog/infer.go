package accesslog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"cacheadvisor/internal/ingest/layout"
	"cacheadvisor/internal/ingest/logline"
	"cacheadvisor/internal/shared/catalog"
)

const maxInferredFiles = 5_000_000

var errTooManyFiles = fmt.Errorf("the logs name more files than the limit of %d for an inferred catalogue: import a catalogue first", maxInferredFiles)

// inferredCatalogue holds the files that logs have shown, in this import and in earlier ones.
type inferredCatalogue struct {
	files    map[string]*inferredFile
	newFiles int // how many of them no earlier import listed
	// unsaved holds the files that the stored catalogue lacks, or has in another form.
	// Each moves to requested when a request for it is counted, so that the files of
	// a log that fails to import are not saved.
	unsaved   map[*file]catalog.Segment
	requested []catalog.Segment
}

type inferredFile struct {
	stored     catalog.RenditionKey // empty unless an earlier import listed the file
	storedSize int64
	size       int64
	// The first two hosts that sent the whole file, and the most bytes that each sent.
	hosts     [2]string
	hostBytes [2]int64
}

// Survey reads the logs for their paths, and infers a catalogue from all of them
// together. It does nothing if the Mapper has a catalogue. Call it once, before Count.
func (c *Counter) Survey(ctx context.Context, logs []*Log) error {
	inferred := c.Mapper.inferred
	if inferred == nil || len(logs) == 0 {
		return nil
	}
	for _, log := range logs {
		if log.isPipe {
			if err := log.spool(ctx); err != nil {
				return fmt.Errorf("%s: %w", log.Name(), err)
			}
		}
		var stats Stats
		err := log.scanAhead(ctx, c.Options, &stats, func(batch []line) error {
			for i := range batch {
				req := &batch[i].Request
				if !stats.admit(req, c.Options.Hosts) {
					continue
				}
				if err := inferred.add(req); err != nil {
					return err
				}
			}
			return nil
		})
		// Any other error is met again, and reported, when the log is counted.
		if errors.Is(err, errTooManyFiles) || errors.Is(err, context.Canceled) {
			return err
		}
	}
	c.warnOfHosts()
	c.Mapper.listInferred()
	return nil
}

func (in *inferredCatalogue) add(req *logline.Request) error {
	p, err := catalog.CleanPath(req.Path)
	if err != nil {
		return nil // Count reports it.
	}
	f := in.files[p]
	if f == nil {
		in.newFiles++
		if in.newFiles > maxInferredFiles {
			return errTooManyFiles
		}
		f = &inferredFile{}
		in.files[strings.Clone(p)] = f
	}
	f.size = max(f.size, leastSize(req))
	if req.Partial || req.Host == "" {
		return nil
	}
	for i, host := range f.hosts {
		if host == "" {
			f.hosts[i] = strings.Clone(req.Host)
		}
		if f.hosts[i] == req.Host {
			f.hostBytes[i] = max(f.hostBytes[i], req.Bytes)
			break
		}
	}
	return nil
}

// leastSize is the size that a request shows its file to have. A transfer may be
// cut short, so the largest of these is the nearest to the truth.
func leastSize(req *logline.Request) int64 {
	if req.FileSize > 0 {
		return req.FileSize
	}
	return max(req.Offset, 0) + req.Bytes
}

// warnOfHosts finds hosts that serve different files at the same paths. The
// catalogue has one file for each path, so it cannot keep those apart.
func (c *Counter) warnOfHosts() {
	const tolerance = 1.1 // Some logs count headers too.
	shared := map[[2]string]int{}
	differing := map[[2]string]int{}
	for _, f := range c.Mapper.inferred.files {
		if f.hosts[1] == "" {
			continue
		}
		pair := [2]string{min(f.hosts[0], f.hosts[1]), max(f.hosts[0], f.hosts[1])}
		shared[pair]++
		smaller, larger := slices.Min(f.hostBytes[:]), slices.Max(f.hostBytes[:])
		if float64(larger) > tolerance*float64(smaller) {
			differing[pair]++
		}
	}
	for pair, count := range differing {
		if 2*count > shared[pair] {
			c.Options.Reading.Notef("the hosts %s and %s serve files of different sizes at %d of the same paths, and those are counted as one; "+
				"take one host at a time with --host", pair[0], pair[1], count)
		}
	}
}

// listInferred gives every file a key, and lists it.
func (m *Mapper) listInferred() {
	in := m.inferred
	var files []catalog.File
	for _, p := range slices.Sorted(maps.Keys(in.files)) {
		files = append(files, catalog.File{Path: p, SizeBytes: in.files[p].size, Sequence: layout.StoredSequence(p)})
	}
	keys := layout.Keys(files, m.pattern)
	if m.pattern == nil {
		in.keepStoredKeys(files, keys)
	}

	in.unsaved = map[*file]catalog.Segment{}
	for i, f := range files {
		known := in.files[f.Path]
		key := keys[i]
		if key.TitleID == "" {
			key = known.stored
		}
		if key.TitleID == "" {
			continue
		}
		segment := catalog.Segment{RenditionKey: key, File: f}
		listed := m.list(segment, true)
		if key != known.stored || f.SizeBytes != known.storedSize {
			in.unsaved[listed] = segment
		}
	}
	in.files = nil
}

// keepStoredKeys keeps names steady from one import to the next. More paths may
// lead to another name for the same title, but pins and purges use the first one.
// So a stored file keeps its key, and a new file follows the stored files that the
// latest inference groups it with. keys holds that inference, and is changed in place.
func (in *inferredCatalogue) keepStoredKeys(files []catalog.File, keys []catalog.RenditionKey) {
	// A stored title whose files this inference splits up was wrong, and gets no new files.
	inferredTitle := map[string]string{}
	isSplit := map[string]bool{}
	for i, f := range files {
		title := in.files[f.Path].stored.TitleID
		if other, found := inferredTitle[title]; found && other != keys[i].TitleID {
			isSplit[title] = true
		}
		inferredTitle[title] = keys[i].TitleID
	}
	storedTitle := map[string]string{}
	storedKey := map[catalog.RenditionKey]catalog.RenditionKey{}
	for i, f := range files {
		stored := in.files[f.Path].stored
		if stored.TitleID != "" && keys[i].TitleID != "" && !isSplit[stored.TitleID] {
			storedTitle[keys[i].TitleID] = stored.TitleID
			storedKey[keys[i]] = stored
		}
	}
	for i, f := range files {
		stored := in.files[f.Path].stored
		switch {
		case stored.TitleID != "":
			keys[i] = stored
		case storedKey[keys[i]].TitleID != "":
			keys[i] = storedKey[keys[i]]
		case storedTitle[keys[i].TitleID] != "":
			keys[i].TitleID = storedTitle[keys[i].TitleID]
		}
	}
}

func (in *inferredCatalogue) markRequested(f *file) {
	if segment, isUnsaved := in.unsaved[f]; isUnsaved {
		in.requested = append(in.requested, segment)
		delete(in.unsaved, f)
	}
}

// Inferred returns the files that are new or larger, in order of path. It returns
// only those that were requested in the logs counted since the last call.
func (m *Mapper) Inferred() []catalog.Segment {
	if m.inferred == nil {
		return nil
	}
	segments := m.inferred.requested
	m.inferred.requested = nil
	slices.SortFunc(segments, func(a, b catalog.Segment) int { return strings.Compare(a.Path, b.Path) })
	return segments
}

// DescribeInferred tells the user what was made of the paths, with a few examples.
func DescribeInferred(segments []catalog.Segment) string {
	example := map[string]catalog.Segment{}
	bytesOf := map[string]int64{}
	for _, s := range segments {
		bytesOf[s.TitleID] += s.SizeBytes
		if s.SizeBytes > example[s.TitleID].SizeBytes {
			example[s.TitleID] = s
		}
	}
	titles := slices.Sorted(maps.Keys(example))
	slices.SortStableFunc(titles, func(a, b string) int { return cmp.Compare(bytesOf[b], bytesOf[a]) })
	var examples []string
	for _, id := range titles[:min(len(titles), maxSamples)] {
		s := example[id]
		text := fmt.Sprintf("%s is title %q", s.Path, id)
		if s.EpisodeID != "" {
			text += fmt.Sprintf(", episode %q", s.EpisodeID)
		}
		if s.BitrateKbps > 0 {
			text += fmt.Sprintf(" at %d kbit/s", s.BitrateKbps)
		}
		examples = append(examples, text)
	}
	return fmt.Sprintf("there is no catalogue, so titles were inferred from the paths (titles: %d, new or larger files: %d). For example, %s. "+
		"If that is wrong, say where the title is with --path-pattern", len(titles), len(segments), strings.Join(examples, "; "))
}
