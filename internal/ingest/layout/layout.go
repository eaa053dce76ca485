// Package layout works out which title, episode and rendition each path belongs
// to when there is no catalogue to say so. It does no I/O.
//
// One path alone does not show where its title is. In /archive/2020/heron/q1/7.ts
// it could be any of the four folders. The whole set of paths does show it:
//
//	/archive/2019/lynx/q1/7.ts
//	/archive/2020/heron/q1/7.ts
//	/archive/2020/heron/q2/7.ts
//	/archive/2020/otter/q2/7.ts
//
// The names q1 and q2 recur under different parents, so they are parts of a title.
// The names heron and otter do not. So a path's title is its deepest name that is
// not a part, and the folders above that only group titles. What is left of a
// file's name, without its counter, is one more level of the tree. That finds the
// title in heron_720p_00007.ts.
//
// Start at Keys. words.go lists the few words whose meaning is known, such as 720p.
// split.go takes those out of a path. The names that remain form a tree, tree.go marks
// which of them are parts of a title, and key.go turns each path into a key.
package layout

import (
	"path"
	"regexp"
	"strings"

	"cacheadvisor/internal/shared/catalog"
)

// Keys returns a key for each of the files, whose paths must be clean. It goes by the
// pattern, or infers the layout if that is nil. The key is empty for a file that
// belongs to no title, such as /healthz.
func Keys(files []catalog.File, pattern *Pattern) []catalog.RenditionKey {
	if pattern == nil {
		return infer(files)
	}
	keys := make([]catalog.RenditionKey, len(files))
	for i, f := range files {
		keys[i] = pattern.Key(f.Path)
	}
	return keys
}

func infer(files []catalog.File) []catalog.RenditionKey {
	in := inference{dictionary: dictionary{}, folders: map[string]element{}, names: map[fileName]element{}, root: &node{}}
	var mediaBytes, otherBytes int64
	for _, f := range files {
		if steps := in.follow(f.Path); steps != nil {
			recordEvidence(steps, f)
			mediaBytes += f.SizeBytes
		} else if !isProbe(f) {
			otherBytes += f.SizeBytes
		}
	}
	markParts(in.root)

	keys := make([]catalog.RenditionKey, len(files))
	for i, f := range files {
		if steps := in.follow(f.Path); steps != nil {
			keys[i] = in.keyOf(f.Path, steps)
		} else if IsContent(f.Path, f.SizeBytes) || otherBytes > mediaBytes && !isProbe(f) {
			// On a site that is mostly not video, every file is worth caching by itself.
			keys[i] = catalog.RenditionKey{TitleID: f.Path[1:], Kind: catalog.Video}
		}
		keys[i] = cleanKey(keys[i])
	}
	return keys
}

var probePath = regexp.MustCompile(`(?i)(^|/)[-_]*(health|ping|status|ready|live[sz]?|alive|metrics|heartbeat|probe)([-_]?(z|check|ness))?[-_]*(\.\w+)?$|` +
	`^/(robots\.txt|sitemap\.xml|crossdomain\.xml|\.well-known/.*)$`)

// isProbe reports whether a file is one that monitors and crawlers ask for on any site.
func isProbe(f catalog.File) bool {
	const fewBytes = 100
	return probePath.MatchString(f.Path) || f.SizeBytes < fewBytes && path.Ext(f.Path) == ""
}

// inference is the state of one call of infer.
type inference struct {
	dictionary
	root *node
	// Elements are remembered, since folders and file names repeat.
	folders map[string]element
	names   map[fileName]element
}

type fileName struct {
	name        string
	inRendition bool // its folder has a word of quality
}

// maxRemembered bounds the file names that are remembered. Flat layouts never repeat one.
const maxRemembered = 100_000

// step is an element of a path, and the node of its name if it has one.
type step struct {
	element
	node   *node
	isFile bool
}

var numberedSegment = regexp.MustCompile(`(?i)^(seg(ment)?|chunk|frag(ment)?)?[-_]?\d+\.\w+$`)

// follow returns the steps of a path, adding its names to the tree. It returns nil
// for a file that is not media.
func (in *inference) follow(p string) []step {
	folders, file := path.Split(p)
	var steps []step
	at := in.root
	add := func(e element, kind nodeKind) {
		s := step{element: e, isFile: kind != folderNode}
		if e.name != "" {
			at = at.child(e.name, kind, in.dictionary)
			s.node = at
		}
		steps = append(steps, s)
	}
	var elements []element
	for folder := range strings.FieldsFuncSeq(folders, func(r rune) bool { return r == '/' }) {
		if _, known := in.folders[folder]; !known {
			in.folders[folder] = in.splitFolder(folder)
		}
		elements = append(elements, in.folders[folder])
	}
	inRendition := len(elements) > 0 && elements[len(elements)-1].hasQuality
	// In a rendition's folder, a segment may have no extension or an unknown one.
	mayBeSegment := inRendition && (path.Ext(p) == "" || numberedSegment.MatchString(file) && StartsPlayback(p))
	if typeOf(p) == otherFile && !mayBeSegment {
		return nil
	}
	for _, e := range elements {
		add(e, folderNode)
	}

	for _, s := range steps {
		if s.node != nil && !s.node.isGeneric() {
			file = withoutPrefix(file, sourceName(s.name))
		}
	}
	name := fileName{name: file, inRendition: inRendition}
	e, known := in.names[name]
	if !known {
		e = in.splitFile(file, inRendition)
		if len(in.names) < maxRemembered {
			in.names[name] = e
		}
	}
	if e.tail != "" {
		add(element{name: e.name}, stemNode)
		e.name = e.tail
		add(e, tailNode)
	} else {
		add(e, stemNode)
	}
	return steps
}

// withoutPrefix takes a folder's name off a file's name that repeats it, as in
// heron/heron_720p_7.ts. What is left can then be seen to recur in other folders.
func withoutPrefix(file, folder string) string {
	rest, found := strings.CutPrefix(file, folder)
	if !found || rest == "" || !strings.ContainsAny(rest[:1], "-_. ") {
		return file
	}
	if rest == path.Ext(file) {
		return rest
	}
	return rest[1:]
}
