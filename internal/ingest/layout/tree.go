package layout

import (
	"math"
)

const (
	// maxRenditions is the most renditions that a title is expected to have.
	maxRenditions = 16
	// A name's last word is a rendition's only if this share of its kind recur.
	// Titles often share a last word by chance.
	tailAgreement = 0.8
)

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
	hasRatedFile     bool // some file's path has a word of quality
	hasRatedBelow    bool // and it comes after this name
	hasCounter       bool // some file has a counter that is set off by a separator
	hasMaster        bool // a manifest with no name of its own lies right here
	followsRendition bool // a rendition's folder comes between the parent and this name
	// firstUnder holds the first child found under each rendition's folder.
	// sharesRenditions means that one such folder had a second.
	firstUnder       map[string]*node
	sharesRenditions bool

	// What decide makes of it.
	isRung   bool // one of a ladder of renditions, such as 800 and 3000, or low and high
	isPart   bool // a part of a title, and not a title or a group of them
	isSealed bool // all that lies below is a part too
	inTitle  bool // it or a name above it could be a title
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
	c.kind = min(c.kind, kind) // heron.m3u8 beside heron/ is that folder's
	return c
}

// meaningOfName takes a name of several words, such as audio_en or stream_0, for
// a variant if none of them is a name.
func (d dictionary) meaningOfName(name string, kind nodeKind) meaning {
	if kind == tailNode {
		return d.meaningOf(wordShape.FindString(name))
	}
	if m := d.meaningOf(name); m != anyName {
		return m
	}
	words := d.words(name)
	if len(words) == 0 || words[0].meaning != filler && words[0].meaning != variant {
		return anyName
	}
	for _, w := range words {
		if w.meaning == anyName || w.meaning == number && w.end-w.start > 2 && !isRoundRate(wholeNumber(name[w.start:w.end])) {
			return anyName
		}
	}
	return variant
}

func (n *node) number() int { return wholeNumber(wordShape.FindString(n.name)) }

// isGeneric reports whether the name is one that no title has.
func (n *node) isGeneric() bool {
	return n.meaning == container || n.meaning == collection || n.meaning == filler
}

// level is all the nodes at one depth of the tree, and which of their names recur.
type level struct {
	nodes     []*node
	parentsOf map[string]int // how many parents have a child of this name
	// cousins holds counts for the grandchildren of each node.
	cousins map[*node]*tally
	// recurringNames and theirParents count the names that recur, and the parents that have any.
	recurringNames, theirParents int
}

type tally struct{ nodes, recurring, parents int }

// levelBelow gathers the children of parents.
func levelBelow(parents []*node) *level {
	l := &level{parentsOf: map[string]int{}, cousins: map[*node]*tally{}}
	for _, p := range parents {
		for _, c := range p.children {
			l.nodes = append(l.nodes, c)
			if c.kind != tailNode || len(p.children) > 1 && c.segments > 0 {
				l.parentsOf[c.name]++
			}
		}
	}
	for _, count := range l.parentsOf {
		if count > 1 {
			l.recurringNames++
		}
	}
	for _, p := range parents {
		if len(p.children) == 0 {
			continue
		}
		if l.cousins[p.parent] == nil {
			l.cousins[p.parent] = &tally{}
		}
		t := l.cousins[p.parent]
		before := t.recurring
		t.parents++
		for name := range p.children {
			t.nodes++
			if l.parentsOf[name] > 1 {
				t.recurring++
			}
		}
		if t.recurring > before {
			l.theirParents++
		}
	}
	return l
}

// decide settles, from the top down, which names are parts of a title.
func decide(root *node) {
	for parents := []*node{root}; len(parents) > 0; {
		l := levelBelow(parents)
		for _, p := range parents {
			isLadder := p.childrenAreLadder()
			areHashes := p.childrenAreHashes()
			for _, n := range p.children {
				n.isRung = isLadder && (n.meaning == variant || n.meaning == number)
				n.isSealed = p.isSealed || p.inTitle && (n.meaning == episode || n.isClaimedByMaster())
				n.isPart = n.isSealed || n.isRung || p.inTitle && (areHashes && n.kind == stemNode || l.isPart(n))
				n.inTitle = p.inTitle || !n.isGeneric() && !n.isRung
				n.isSealed = n.isSealed || n.kind == folderNode && packageName.MatchString(n.name)
			}
		}
		parents = l.nodes
	}
}

// isPart judges a name that lies below one that could be a title.
func (l *level) isPart(n *node) bool {
	p := n.parent
	cousins := l.cousins[p.parent]
	recurs := l.parentsOf[n.name] > 1
	switch {
	case n.kind == tailNode:
		return p.isPart || recurs && float64(cousins.recurring) >= tailAgreement*float64(cousins.nodes)
	case n.meaning == filler || n.repeatsAncestor():
		return true
	case p.meaning == collection || p.isYear() && p.parent.meaning == collection:
		return false
	case n.followsRendition && !p.sharesRenditions:
		return true // A rendition's folder holds one title's files, unless it holds several names.
	case n.kind == stemNode && n.segments > 0 && cousins.nodes == cousins.parents && !p.isYear():
		return true // Each folder has one stream, so the folders tell the titles apart.
	case 2*cousins.recurring <= cousins.nodes:
		return false
	case n.meaning != anyName:
		return true
	}
	// /eu/heron and /us/heron look just like /heron/eu and /heron/us. If the renditions
	// are already accounted for, or would be too many, the titles are the more numerous.
	hasOtherRenditions := n.hasRatedFile || p.isRung || l.recurringNames > maxRenditions
	if hasOtherRenditions && l.recurringNames > l.theirParents {
		return false
	}
	// A name that does not recur, among those that do, is an odd rendition or an odd title.
	return recurs || !n.hasRatedBelow
}

func (n *node) isYear() bool { return n.meaning == number && 1900 <= n.number() && n.number() <= 2100 }

// repeatsAncestor finds the second name in /heron/heron.ism.
func (n *node) repeatsAncestor() bool {
	name := sourceName(n.name)
	for a := n.parent; a.parent != nil; a = a.parent {
		if name == a.name && (a.meaning == anyName || name != n.name) {
			return true
		}
	}
	return false
}

// isClaimedByMaster reports whether a master playlist lies beside this name, and
// the name could be one of its renditions.
func (n *node) isClaimedByMaster() bool {
	p := n.parent
	return p.hasMaster && !p.isGeneric() && n.kind != tailNode && len(p.children) <= maxRenditions && !n.hasMaster &&
		(!n.hasRatedBelow || len(p.children) == 1)
}

// childrenAreLadder reports whether the numbers and variants among the children
// name renditions. /heron/800 and /heron/3000 do. /acme/1000 and /acme/1001 do not,
// and nor does /acme/1000 if 720p lies below it.
func (n *node) childrenAreLadder() bool {
	if len(n.children) > maxRenditions {
		return false
	}
	var votes int
	var numbered []*node
	for _, c := range n.children {
		switch {
		case c.meaning == number && c.hasRatedBelow:
			return false
		case c.meaning == number:
			numbered = append(numbered, c)
			if isRoundRate(c.number()) {
				votes++
			}
		case c.meaning == variant || c.meaning == filler:
			votes++
		}
	}
	return 2*votes > len(n.children) || sizesFollowNumbers(numbered)
}

// sizesFollowNumbers finds bitrates that were chosen for each title, such as 1837
// and 4210, by their segments' sizes being in proportion.
func sizesFollowNumbers(nodes []*node) bool {
	const tolerance, leastSpread = 1.3, 1.7
	lowest := math.Inf(1)
	highest := 0.0
	leastRatio := math.Inf(1)
	mostRatio := 0.0
	for _, n := range nodes {
		rate := float64(n.number())
		if n.segments == 0 || rate < 64 {
			return false
		}
		ratio := float64(n.segmentBytes) / float64(n.segments) / rate
		lowest = min(lowest, rate)
		highest = max(highest, rate)
		leastRatio = min(leastRatio, ratio)
		mostRatio = max(mostRatio, ratio)
	}
	return highest >= leastSpread*lowest && mostRatio <= tolerance*leastRatio
}

// childrenAreHashes reports whether the segments in a folder each have a name of their own.
func (n *node) childrenAreHashes() bool {
	lone := 0
	for _, c := range n.children {
		if c.kind == stemNode && c.segments == 1 && c.files == 1 && !c.hasCounter {
			lone++
		}
	}
	return 2*lone > len(n.children)
}
