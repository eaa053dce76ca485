package layout

import (
	"math"
	"regexp"
	"slices"
)

const (
	// maxRenditions is the most renditions that a title is expected to have.
	maxRenditions = 16
	// tailAgreement is the share of last words that must recur for them to name
	// renditions. It is high because titles often share a last word by chance.
	tailAgreement = 0.8
	// ladderSpread is the least ratio of a title's highest bitrate to its lowest.
	ladderSpread = 1.7
)

// level is all the nodes at one depth of the tree, and which of their names recur.
type level struct {
	nodes     []*node
	parentsOf map[string]int // how many parents have a child of this name
	// byGrandparent sums up the nodes of this level that share a grandparent.
	byGrandparent map[*node]*cousins
	// recurringNames and theirParents count the names that recur, and the parents that have any.
	recurringNames, theirParents int
}

// cousins counts some nodes, those of them whose names recur, and their parents.
type cousins struct{ nodes, recurring, parents int }

// levelBelow gathers the children of parents.
func levelBelow(parents []*node) *level {
	l := &level{parentsOf: map[string]int{}, byGrandparent: map[*node]*cousins{}}
	for _, p := range parents {
		for _, c := range p.children {
			l.nodes = append(l.nodes, c)
			// The only last word of a name, or that of a whole file, is no sign of a rendition.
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
		if l.byGrandparent[p.parent] == nil {
			l.byGrandparent[p.parent] = &cousins{}
		}
		t := l.byGrandparent[p.parent]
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

// markParts settles, from the top down, which names are parts of a title.
func markParts(root *node) {
	for parents := []*node{root}; len(parents) > 0; {
		l := levelBelow(parents)
		areRenditionIDs := childrenAreRenditionIDs(parents)
		for _, p := range parents {
			isLadder := p.childrenAreLadder()
			areHashes := p.childrenAreHashes()
			for _, n := range p.children {
				n.inLadder = isLadder && (n.meaning == variant || n.meaning == number)
				isSurelyPart := p.holdsOnlyParts || p.inTitle && (n.meaning == episode || n.isClaimedByMaster() || areRenditionIDs)
				isSegmentName := areHashes && n.kind == stemNode
				n.isPart = isSurelyPart || n.inLadder || p.inTitle && (isSegmentName || l.isPart(n))
				n.inTitle = p.inTitle || !n.isGeneric() && !n.inLadder
				isPackage := n.kind == folderNode && packageName.MatchString(n.name)
				n.holdsOnlyParts = isSurelyPart || isPackage
			}
		}
		parents = l.nodes
	}
}

// isPart judges a name that lies below one that could be a title.
func (l *level) isPart(n *node) bool {
	p := n.parent
	cousins := l.byGrandparent[p.parent]
	recurs := l.parentsOf[n.name] > 1
	switch {
	case n.kind == tailNode:
		return p.isPart || recurs && float64(cousins.recurring) >= tailAgreement*float64(cousins.nodes)
	case n.meaning == fileKind || n.repeatsAncestor():
		return true
	case p.meaning == collection || p.isYear() && p.parent.meaning == collection:
		return false // What lies in /movies or /movies/2019 is a title.
	case n.followsRendition && !p.sharesRenditions:
		return true // A rendition's folder holds one title's files, unless it holds several names.
	case n.kind == stemNode && n.segments > 0 && cousins.nodes == cousins.parents && !p.isYear():
		return true // Each folder has one stream, so the folders tell the titles apart.
	case 2*cousins.recurring <= cousins.nodes:
		return false // Most names here do not recur, so they are titles.
	case n.meaning != anyName:
		return true
	}
	// /eu/heron and /us/heron look just like /heron/eu and /heron/us. If the renditions
	// are already accounted for, or would be too many, the titles are the more numerous.
	hasOtherRenditions := n.hasQualityInPath || p.inLadder || l.recurringNames > maxRenditions
	if hasOtherRenditions && l.recurringNames > l.theirParents {
		return false
	}
	// A name that does not recur, among those that do, is an odd rendition or an odd title.
	return recurs || !n.hasQualityBelow
}

func (n *node) isYear() bool { return n.meaning == number && 1900 <= n.number() && n.number() <= 2100 }

// repeatsAncestor reports whether a name repeats one above it, as in /heron/heron.ism.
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
	parentIsTitle := p.hasMaster && !p.isGeneric() && len(p.children) <= maxRenditions
	hasOwnRenditions := n.hasMaster || n.hasQualityBelow && len(p.children) > 1
	return parentIsTitle && n.kind != tailNode && !hasOwnRenditions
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
		case c.meaning == number && c.hasQualityBelow:
			return false
		case c.meaning == number:
			numbered = append(numbered, c)
			if isRoundRate(c.number()) {
				votes++
			}
		case c.meaning == variant || c.meaning == fileKind:
			votes++
		}
	}
	return 2*votes > len(n.children) || sizesFollowNumbers(numbered)
}

// sizesFollowNumbers reports whether the sizes of the nodes' segments are in proportion
// to their names. That shows bitrates that were chosen for each title, such as 1837 and 4210.
func sizesFollowNumbers(nodes []*node) bool {
	const tolerance, leastKbps = 1.3, 64
	lowest := math.Inf(1)
	highest := 0.0
	leastRatio := math.Inf(1)
	mostRatio := 0.0
	for _, n := range nodes {
		rate := float64(n.number())
		if n.segments == 0 || rate < leastKbps {
			return false
		}
		ratio := n.meanSegmentBytes() / rate
		lowest = min(lowest, rate)
		highest = max(highest, rate)
		leastRatio = min(leastRatio, ratio)
		mostRatio = max(mostRatio, ratio)
	}
	return highest >= ladderSpread*lowest && mostRatio <= tolerance*leastRatio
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

func (n *node) meanSegmentBytes() float64 { return float64(n.segmentBytes) / float64(n.segments) }

var (
	longWord    = regexp.MustCompile(`[0-9A-Za-z]{8}`)
	digitLetter = regexp.MustCompile(`\d[A-Za-z]`)
)

// isGeneratedID reports whether the name is a UUID, a hash or a random id. Those have
// eight letters and digits in a row, and a digit before a letter, which godfather2 has not.
func (n *node) isGeneratedID() bool {
	return n.meaning == anyName && longWord.MatchString(n.name) && digitLetter.MatchString(n.name)
}

func (n *node) liesUnderGeneratedID() bool {
	return n.parent != nil && (n.parent.isGeneratedID() || n.parent.liesUnderGeneratedID())
}

// childrenAreRenditionIDs recognises /TITLE-ID/RENDITION-ID/7.ts, as hosted video platforms
// write it. No name recurs there, so the ids could as well be those of customers and titles.
// They are renditions if each parent has few of them, and their segments mostly differ in size.
func childrenAreRenditionIDs(parents []*node) bool {
	var nodes, ids, withSeveral, withLadder int
	for _, p := range parents {
		var sizes []float64
		for _, n := range p.children {
			nodes++
			if n.kind == folderNode && n.segments > 0 && !n.hasQualityBelow && n.isGeneratedID() && n.liesUnderGeneratedID() {
				sizes = append(sizes, n.meanSegmentBytes())
			}
		}
		ids += len(sizes)
		if len(sizes) > maxRenditions {
			return false
		}
		if len(sizes) > 1 {
			withSeveral++
			if slices.Max(sizes) >= ladderSpread*slices.Min(sizes) {
				withLadder++
			}
		}
	}
	return 2*ids > nodes && withLadder > 1 && 2*withLadder > withSeveral
}
