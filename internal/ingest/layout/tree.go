package layout

import (
	"cmp"

	"cacheadvisor/internal/shared/catalog"
)

// nodeKind says where in a path a name comes from.
type nodeKind int

const (
	folderNode nodeKind = iota
	stemNode            // what is left of a file's name
	tailNode            // the last word of that
)

// node is a name in the tree of all paths. Words of quality are not in the tree,
// so /800k/heron and /3000k/heron are one node.
type node struct {
	name     string
	meaning  meaning
	kind     nodeKind
	parent   *node
	children map[string]*node

	// What the files at and below the node show.
	files, segments  int
	segmentBytes     int64
	hasQualityInPath bool // some file's path has a word of quality
	hasQualityBelow  bool // and that word comes after this name
	hasCounter       bool // some file has a counter that is set off by a separator
	hasMaster        bool // a manifest with no name of its own lies right here
	followsRendition bool // a rendition's folder comes between the parent and this name
	// firstUnder holds the first child found under each rendition's folder.
	// sharesRenditions means that one such folder had a second.
	firstUnder       map[string]*node
	sharesRenditions bool

	// What markParts concludes.
	inLadder       bool // one of a ladder of renditions, such as 800 and 3000, or low and high
	isPart         bool // a part of a title, and not a title or a group of them
	holdsOnlyParts bool // all that lies below is a part too
	inTitle        bool // it or a name above it could be a title
}

func (n *node) child(name string, kind nodeKind, d dictionary) *node {
	c := n.children[name]
	if c == nil {
		c = &node{name: name, kind: kind, parent: n, meaning: d.meaningOfName(name, kind)}
		if n.children == nil {
			n.children = map[string]*node{}
		}
		n.children[name] = c
	}
	c.kind = min(c.kind, kind) // heron.m3u8 beside heron/ belongs to that folder.
	return c
}

// meaningOfName is meaningOf for a name that may have several words. One such as
// audio_en or stream_0, whose words are all known, is a variant.
func (d dictionary) meaningOfName(name string, kind nodeKind) meaning {
	if kind == tailNode {
		return d.meaningOf(wordShape.FindString(name))
	}
	if m := d.meaningOf(name); m != anyName {
		return m
	}
	words := d.words(name)
	if len(words) == 0 || words[0].meaning != fileKind && words[0].meaning != variant {
		return anyName
	}
	for _, w := range words {
		text := name[w.start:w.end]
		mayBeID := w.meaning == number && len(text) > 2 && !isRoundRate(wholeNumber(text))
		if w.meaning == anyName || mayBeID {
			return anyName
		}
	}
	return variant
}

func (n *node) number() int { return wholeNumber(wordShape.FindString(n.name)) }

// isGeneric reports whether the name is one that no title has.
func (n *node) isGeneric() bool {
	return n.meaning == container || n.meaning == collection || n.meaning == fileKind
}

// recordEvidence adds what one file shows to each node of its path.
func recordEvidence(steps []step, f catalog.File) {
	file := steps[len(steps)-1]
	kind := typeOf(f.Path)
	isSegment := kind != manifestFile && (kind != wholeVideo || file.counter != "")
	lastQuality := -1
	for i, s := range steps {
		if s.hasQuality {
			lastQuality = i
		}
	}
	var deepest *node
	renditionFolders := "" // those since the last node
	for i, s := range steps {
		if n := s.node; n != nil {
			n.files++
			if isSegment {
				n.segments++
				n.segmentBytes += f.SizeBytes
			}
			// In /800/720p_7.ts the file's name repeats what the folder says, so 800 may still be a bitrate.
			onlyRepeats := n.meaning == number && !s.isFile && file.name == "" && lastQuality >= 0 && steps[lastQuality].isFile
			n.hasQualityInPath = n.hasQualityInPath || lastQuality >= 0
			n.hasQualityBelow = n.hasQualityBelow || lastQuality >= i && !onlyRepeats
			n.hasCounter = n.hasCounter || !file.isJoined
			if renditionFolders != "" {
				n.noteRenditionFolder(renditionFolders)
			}
			deepest = n
			renditionFolders = ""
		}
		if s.hasQuality {
			renditionFolders += "/" + s.rendition
		}
	}
	if kind == manifestFile && file.name == "" && lastQuality < 0 && deepest != nil {
		deepest.hasMaster = true
	}
}

// noteRenditionFolder records that a folder such as /720p lies between n and its parent.
func (n *node) noteRenditionFolder(folder string) {
	p := n.parent
	n.followsRendition = true
	if p.firstUnder == nil {
		p.firstUnder = map[string]*node{}
	}
	p.firstUnder[folder] = cmp.Or(p.firstUnder[folder], n)
	p.sharesRenditions = p.sharesRenditions || p.firstUnder[folder] != n
}
