// Package purge defines a purge and decides what one blocks. The advisor and
// the appliances share it, so that they cannot disagree. It does no I/O.
//
// internal/appliance/agent/purges.go follows one purge from its event to its acknowledgement.
package purge

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"cacheadvisor/internal/shared/catalog"
)

const (
	maxTextBytes = 256
	lastYear     = 9999
)

// Reason says why content is purged, which also decides what is blocked.
type Reason string

// Takedown and Abuse block everything that matches. Reencode blocks only the
// versions it lists, so that a new one at the same path can fill. Embargo
// keeps viewers away until it expires, but lets the content be filled and kept.
const (
	Takedown Reason = "takedown"
	Reencode Reason = "reencode"
	Abuse    Reason = "abuse"
	Embargo  Reason = "embargo"
)

// NoRegion is the Region of a purge for the PoPs that have no region.
const NoRegion = "-"

// Target is what a purge names: exactly one of a title, a folder or a file.
type Target struct {
	TitleID string `json:"title_id,omitempty"`
	Prefix  string `json:"prefix,omitempty"` // ends in a slash, so /t1/ leaves /t10/ alone
	Path    string `json:"path,omitempty"`
}

// File is one version of a file that a purge covers.
type File struct {
	Path string `json:"path"`
	Tag  string `json:"tag,omitempty"` // catalog.File.Tag; set only for Reencode
	// SizeBytes is the size of the version that Tag names, or 0 if that is not known.
	SizeBytes int64 `json:"size_bytes,omitempty"`
}

// Directive is a purge, in the form in which it is sent and stored. One that has a
// Seq comes from the advisor, and is called a statement.
type Directive struct {
	ID string `json:"id,omitempty"`
	// Seq orders the advisor's statements about purges: accepting, amending or
	// revoking one takes the next number, and they commit in that order. It is
	// 0 on a purge from another client that the advisor has yet to accept.
	Seq int64 `json:"seq,omitempty"`
	Target
	Reason    Reason    `json:"reason"`
	IssuedBy  string    `json:"issued_by,omitempty"`
	IssuedAt  time.Time `json:"issued_at,omitzero"`
	StartsAt  time.Time `json:"starts_at,omitzero"`  // zero: at once
	ExpiresAt time.Time `json:"expires_at,omitzero"` // zero: never
	Region    string    `json:"region,omitempty"`    // empty: every PoP
	Revoked   bool      `json:"revoked,omitempty"`

	// Files is what the catalogue holds under the target: every path of a title,
	// which an appliance could not otherwise recognise on a miss, or the old
	// versions of a re-encode. FileCount is its true length: a long list is left
	// out of events and has to be fetched before the purge is acknowledged.
	Files     []File `json:"files,omitempty"`
	FileCount int    `json:"file_count,omitempty"`
}

// Complete reports whether d carries its whole list of files.
func (d Directive) Complete() bool { return len(d.Files) >= d.FileCount }

// ListsFiles reports whether the advisor has said which files d covers. A purge
// that the advisor lost in a restore has no Seq, but keeps its list.
func (d Directive) ListsFiles() bool { return d.Complete() && (d.Seq > 0 || len(d.Files) > 0) }

// InForce reports whether d blocks anything at the given time.
func (d Directive) InForce(now time.Time) bool {
	return !d.Ended(now) && (d.StartsAt.IsZero() || !now.Before(d.StartsAt))
}

// Ended reports whether d has been revoked or has expired.
func (d Directive) Ended(now time.Time) bool {
	return d.Revoked || (!d.ExpiresAt.IsZero() && !now.Before(d.ExpiresAt))
}

// HoldsIn reports whether d applies to the PoPs of a region. A List does not
// ask, so its caller must leave out the purges of other regions.
func (d Directive) HoldsIn(region string) bool {
	return d.Region == "" || d.Region == cmp.Or(region, NoRegion)
}

// Normalize checks a directive from outside and puts its paths in canonical form.
func (d Directive) Normalize() (Directive, error) {
	var err error
	d.Target, err = d.Clean()
	if err != nil {
		return d, err
	}
	d.Reason = Reason(strings.ToLower(strings.TrimSpace(string(d.Reason))))
	if !slices.Contains([]Reason{Takedown, Reencode, Abuse, Embargo}, d.Reason) {
		return d, fmt.Errorf("reason %q is not takedown, reencode, abuse or embargo", d.Reason)
	}
	d.IssuedAt = d.IssuedAt.UTC()
	d.StartsAt = d.StartsAt.UTC()
	d.ExpiresAt = d.ExpiresAt.UTC()
	if d.ExpiresAt.Year() > lastYear {
		d.ExpiresAt = time.Time{}
	}
	return d, errors.Join(d.checkTimes(), checkText("id", d.ID), checkText("issued_by", d.IssuedBy), checkText("region", d.Region))
}

func (d Directive) checkTimes() error {
	// JSON has only the years 0 to 9999.
	outOfRange := func(t time.Time) bool { return t.Year() < 0 || t.Year() > lastYear }
	switch {
	case outOfRange(d.IssuedAt) || outOfRange(d.StartsAt) || outOfRange(d.ExpiresAt):
		return errors.New("issued_at, starts_at or expires_at is out of range")
	case d.StartsAt.IsZero():
		return nil
	case d.Reason == Reencode:
		return errors.New("a re-encode cannot start later, because it names the versions that are old now")
	case d.Ended(d.StartsAt) && !d.Revoked:
		return errors.New("the purge would expire before it starts")
	}
	return nil
}

// Clean checks a target from outside and puts its paths in canonical form.
func (t Target) Clean() (Target, error) {
	var err error
	switch {
	case t == Target{}:
		err = errors.New("a purge needs a title, a prefix or a path")
	case t == Target{TitleID: t.TitleID}:
		err = checkText("title_id", t.TitleID)
	case t == Target{Path: t.Path}:
		t.Path, err = catalog.CleanPath(t.Path)
	case t != Target{Prefix: t.Prefix}:
		err = errors.New("a purge takes only one of a title, a prefix and a path")
	case strings.Trim(t.Prefix, "/.") == "":
		err = fmt.Errorf("prefix %q would purge everything: name a folder", t.Prefix)
	default:
		t.Prefix, err = catalog.CleanPath(t.Prefix)
		t.Prefix += "/"
	}
	return t, err
}

// Names reports whether the target itself names the object.
func (t Target) Names(o Object) bool {
	switch {
	case t.TitleID != "":
		return t.TitleID == o.TitleID
	case t.Prefix != "":
		return strings.HasPrefix(o.Path, t.Prefix)
	default:
		return t.Path == o.Path
	}
}

func (t Target) String() string {
	switch {
	case t.TitleID != "":
		return "title " + t.TitleID
	case t.Prefix != "":
		return "prefix " + t.Prefix
	default:
		return "path " + t.Path
	}
}

func checkText(field, s string) error {
	if len(s) > maxTextBytes || !utf8.ValidString(s) || strings.ContainsFunc(s, unicode.IsControl) {
		return fmt.Errorf("%s must be printable text of at most %d bytes", field, maxTextBytes)
	}
	return nil
}
