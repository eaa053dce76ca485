package protocol

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"sync"
)

// lastState is what a Client has been told, so that it asks only for what has changed.
type lastState struct {
	mu     sync.Mutex
	start  Start
	state  State
	tag    string
	purges PurgeMirror
}

// lastPlan is the plan that a Client was last sent. It is kept as JSON, so that each
// caller gets a copy of its own.
type lastPlan struct {
	mu   sync.Mutex
	etag string
	body []byte
}

// SetStart says how the appliance has started. Each poll says so, until one succeeds.
func (c *Client) SetStart(start Start) {
	c.lastState.mu.Lock()
	defer c.lastState.mu.Unlock()
	c.lastState.start = start
}

// State returns the appliance's settings, peers and purges.
func (c *Client) State(ctx context.Context) (State, error) {
	last := &c.lastState
	last.mu.Lock()
	defer last.mu.Unlock()
	// If the first answer does not fit the mirror, the second has every purge.
	for range 2 {
		query := url.Values{"state": {last.tag}, "seq": {strconv.FormatInt(last.purges.Seq(), 10)}}
		if last.start != Running {
			query.Set("start", string(last.start))
		}
		changes, err := get[Changes](ctx, c, "/changes?"+query.Encode())
		if errors.Is(err, errNoRoute) {
			return get[State](ctx, c, "") // The advisor is of the first release.
		}
		if err != nil {
			return State{}, err
		}
		if changes.State != nil {
			last.state = *changes.State
			last.tag = changes.StateTag
		}
		if !last.purges.Apply(changes.Purges) {
			continue
		}
		last.start = Running
		state := last.state
		state.ReportSeq = changes.ReportSeq
		state.PurgeSeq = changes.Purges.Seq
		state.Purges = last.purges.Purges(changes.AcksDue)
		return state, nil
	}
	return State{}, errors.New("the advisor's purges do not match their digest")
}

// Plan returns what the appliance should hold.
func (c *Client) Plan(ctx context.Context) (plan Plan, err error) {
	last := &c.lastPlan
	last.mu.Lock()
	defer last.mu.Unlock()
	header := http.Header{}
	if last.etag != "" {
		header.Set("If-None-Match", last.etag)
		header.Set("A-IM", PlanDelta)
	}
	resp, err := c.send(ctx, "/plan", header)
	if err != nil {
		return plan, err
	}
	defer resp.Body.Close()
	body := last.body
	switch resp.StatusCode {
	case http.StatusNotModified:
	case http.StatusOK, http.StatusIMUsed:
		body, err = io.ReadAll(resp.Body)
	default:
		return plan, responseError(resp)
	}
	if err == nil && resp.StatusCode == http.StatusIMUsed {
		body, err = applyDelta(last.body, body)
	}
	if err == nil {
		err = json.Unmarshal(body, &plan)
	}
	if err != nil {
		last.etag = ""
		return plan, fmt.Errorf("read the advisor's answer: %w", err)
	}
	last.etag = resp.Header.Get("ETag")
	last.body = body
	return plan, nil
}
