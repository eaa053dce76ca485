// Package event defines the JSON messages that travel through Kafka; see
// docs/events.md. Every one is harmless when repeated or reordered. Fields may
// be added within a version, so readers ignore those they do not know.
package event

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
)

// Version is the format of events and of the appliance API.
const Version = 1

// limitedPurgeVersion marks a purge that starts later, holds in one region or is
// an embargo. A filler of the first release would delete its content at once and
// everywhere. It skips an event of this version, and learns of the purge from the
// API when and where that is in force.
const limitedPurgeVersion = 2

// Fill tells an appliance that what it should hold has changed. It is a
// reference: a plan can outgrow any message, and the appliance must be able to
// fetch it anyway after missing events.
type Fill struct {
	Version     int    `json:"version"`
	PoPID       string `json:"pop_id"`
	ApplianceID string `json:"appliance_id"`
	// Revision rises with each change to the appliance's desired state.
	Revision int64 `json:"revision"`

	PlanNumber       int         `json:"plan_number"`
	Day              catalog.Day `json:"day"`
	QueuedRenditions int         `json:"queued_renditions"`
	QueuedBytes      int64       `json:"queued_bytes"`
}

// Purge is a message of the purge topic.
type Purge struct {
	Version int `json:"version"`
	purge.Directive
}

// EncodePurge returns a purge's message, in the oldest version that can express it.
func EncodePurge(d purge.Directive) ([]byte, error) {
	p := Purge{Version: Version, Directive: d}
	if !d.StartsAt.IsZero() || d.Region != "" || d.Reason == purge.Embargo {
		p.Version = limitedPurgeVersion
	}
	return json.Marshal(p)
}

// DecodeFill reads a message of a fill topic.
func DecodeFill(payload []byte) (Fill, error) {
	var f Fill
	if err := decode(payload, &f, &f.Version, Version); err != nil {
		return f, err
	}
	if f.ApplianceID == "" || f.Revision <= 0 {
		return f, errors.New("a fill event needs appliance_id and revision")
	}
	return f, nil
}

// DecodePurge reads a message of the purge topic. One without an id gets one
// made from its place in the topic, so that the advisor and every appliance
// agree on it, and a second reading is seen to be the same purge.
func DecodePurge(payload []byte, partition int, offset int64, written time.Time) (purge.Directive, error) {
	var p Purge
	if err := decode(payload, &p, &p.Version, limitedPurgeVersion); err != nil {
		return purge.Directive{}, err
	}
	if p.ID == "" {
		sum := sha256.Sum256(fmt.Appendf(nil, "%d %d %d %s", partition, offset, written.UnixMilli(), payload))
		p.ID = hex.EncodeToString(sum[:8])
		p.Seq = 0
	}
	if p.Seq <= 0 {
		if p.Revoked {
			return purge.Directive{}, errors.New("only the advisor can revoke a purge")
		}
		// Only the advisor knows the catalogue.
		p.Seq = 0
		p.Files = nil
		p.FileCount = 0
	}
	return p.Normalize()
}

// decode takes a missing version for the first, so that a purge can be typed by hand.
func decode(payload []byte, into any, version *int, newest int) error {
	if err := json.Unmarshal(payload, into); err != nil {
		return fmt.Errorf("not a valid event: %w", err)
	}
	if *version > newest {
		return fmt.Errorf("event version %d is newer than this program's %d", *version, newest)
	}
	return nil
}
