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
	"strings"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
)

// ErrNotFound means that the advisor knows no such appliance, rendition, path or purge.
var ErrNotFound = errors.New("not found")

// errNoRoute is any other 404.
var errNoRoute = errors.New("the advisor answered 404 Not Found")

// Problem is the body of every error response.
type Problem struct {
	Error string `json:"error"`
}

// Client reads one appliance's state. Calls are bounded by their context alone.
type Client struct {
	base  string
	token string
	http  *http.Client

	lastState lastState
	lastPlan  lastPlan
}

// NewClient returns a client for the advisor at the given URL. The token may be empty.
func NewClient(advisorURL, applianceID, token string, httpClient *http.Client) (*Client, error) {
	u, err := url.Parse(advisorURL)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, errors.New("the advisor's URL must look like https://host:port")
	}
	base := strings.TrimRight(advisorURL, "/") + "/v1/appliances/" + url.PathEscape(applianceID)
	return &Client{base: base, token: token, http: httpClient}, nil
}

// Rendition returns a rendition's files.
func (c *Client) Rendition(ctx context.Context, id catalog.RenditionID) (Listing, error) {
	return get[Listing](ctx, c, "/renditions/"+strconv.FormatInt(int64(id), 10))
}

// Lookup returns the rendition that a path belongs to.
func (c *Client) Lookup(ctx context.Context, path string) (Listing, error) {
	return get[Listing](ctx, c, "/lookup?path="+url.QueryEscape(path))
}

// Purge returns a purge with its whole list of files.
func (c *Client) Purge(ctx context.Context, id string) (purge.Directive, error) {
	return get[purge.Directive](ctx, c, "/purges/"+url.PathEscape(id))
}

func (c *Client) send(ctx context.Context, route string, header http.Header) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, c.base+route, http.NoBody)
	if err != nil {
		return nil, fmt.Errorf("ask the advisor: %w", err)
	}
	req.Header = header
	if c.token != "" {
		req.Header.Set("Authorization", "Bearer "+c.token)
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, fmt.Errorf("ask the advisor: %w", err)
	}
	return resp, nil
}

func get[T any](ctx context.Context, c *Client, route string) (result T, err error) {
	resp, err := c.send(ctx, route, http.Header{})
	if err != nil {
		return result, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return result, responseError(resp)
	}
	if err := json.NewDecoder(resp.Body).Decode(&result); err != nil {
		return result, fmt.Errorf("read the advisor's answer: %w", err)
	}
	return result, nil
}

func responseError(resp *http.Response) error {
	var problem Problem
	// A proxy's error page is not JSON, and its 404 says nothing about the
	// catalogue; the status alone then tells the story.
	_ = json.NewDecoder(io.LimitReader(resp.Body, 4096)).Decode(&problem)
	if resp.StatusCode == http.StatusNotFound && problem.Error != "" {
		return fmt.Errorf("the advisor says %s: %w", strings.TrimSuffix(problem.Error, ": not found"), ErrNotFound)
	}
	if resp.StatusCode == http.StatusNotFound {
		return errNoRoute
	}
	return fmt.Errorf("the advisor answered %s %s", resp.Status, problem.Error)
}
