package manifest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"strings"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/origin"
)

// Manifests in a folder or a bucket get URLs below localRoot, so that a
// reference that climbs out with ".." ends up outside the root. Resolving it against
// a bare "/" would silently stop it at the top.
const (
	localScheme = "origin"
	localRoot   = "/<root>"
)

// source is where an import reads from. Nothing else is ever fetched: a URL in
// a manifest either maps to a path of this origin or is left alone.
type source struct {
	origin.Origin
	path     string   // of the manifest or the folder; "/" for the root
	others   []string // the paths of the episode's other manifests
	isFolder bool
	query    string
	root     *url.URL
	// roots are the URLs that stand for the origin's root. References are
	// resolved as by a player that came through the first.
	roots []*url.URL
}

func openSource(ctx context.Context, location string, opts Options) (*source, error) {
	at, err := parseLocation(location)
	if err != nil {
		return nil, err
	}
	s := &source{query: at.RawQuery}
	if at.Scheme == "file" {
		stat, err := os.Stat(at.Path)
		if err != nil {
			return nil, err
		}
		s.isFolder = stat.IsDir()
	}
	root := defaultRoot(at, s.isFolder, opts.TitleID)
	if opts.Root != "" {
		root, err = parseLocation(opts.Root)
		if err != nil {
			return nil, fmt.Errorf("--root: %w", err)
		}
		root.User = cmp.Or(root.User, at.User)
		root.RawQuery = cmp.Or(root.RawQuery, at.RawQuery)
	}
	s.root = root
	s.path, err = pathIn(root, location)
	if err != nil {
		return nil, err
	}
	for _, other := range opts.Others {
		otherPath, err := pathIn(root, other)
		if err != nil {
			return nil, err
		}
		s.others = append(s.others, otherPath)
	}
	s.roots, err = playerRoots(root, opts.BaseURLs)
	if err != nil {
		return nil, err
	}
	s.Origin, err = origin.New(locationOf(root), opts.Origin)
	if err != nil {
		return nil, err
	}
	switch {
	case at.Scheme == "s3" && !isManifestName(s.path):
		_, err := s.Stat(ctx, s.path)
		s.isFolder = err != nil || strings.HasSuffix(at.Path, "/")
	case s.path == "/" && !s.isFolder:
		return nil, errors.Join(errors.New("a web server cannot be listed: give the URL of the master playlist or MPD"), s.Close())
	}
	return s, nil
}

func pathIn(root *url.URL, location string) (string, error) {
	at, err := parseLocation(location)
	if err != nil {
		return "", err
	}
	inside, ok := below(root, at)
	if !ok {
		return "", fmt.Errorf("%s is not inside the root %s", origin.Redact(at), origin.Redact(root))
	}
	return inside, nil
}

// ownQuery returns the query that a manifest has given a URL. It is empty if that is
// the source's own, which goes with every request, or if the origin takes no queries.
func (s *source) ownQuery(u *url.URL) string {
	if _, isWeb := s.Origin.(*origin.HTTP); !isWeb || u.RawQuery == s.query {
		return ""
	}
	return u.RawQuery
}

// with returns the origin that adds a query from ownQuery to its requests.
func (s *source) with(query string) origin.Origin {
	if query == "" {
		return s.Origin
	}
	return s.Origin.(*origin.HTTP).WithQuery(query)
}

// parseLocation reads a URL or a local path. The path becomes a file URL.
func parseLocation(location string) (*url.URL, error) {
	if strings.Contains(location, "://") {
		return origin.ParseURL(location)
	}
	absolute, err := filepath.Abs(location)
	return &url.URL{Scheme: "file", Path: absolute}, err
}

func locationOf(root *url.URL) string {
	if root.Scheme == "s3" {
		return "s3://" + root.Host + root.Path
	}
	return root.String()
}

// defaultRoot is the top of a server or a bucket. A disk has no such top, so
// there it is the folder above the one named as the title, or else the source's own.
func defaultRoot(at *url.URL, isFolder bool, titleID string) *url.URL {
	root := *at
	root.Path = ""
	root.RawPath = ""
	root.Fragment = ""
	if at.Scheme != "file" {
		return &root
	}
	root.Path = path.Clean(at.Path)
	if !isFolder {
		root.Path = path.Dir(root.Path)
	}
	for dir := root.Path; dir != path.Dir(dir); dir = path.Dir(dir) {
		if path.Base(dir) == titleID {
			root.Path = path.Dir(dir)
			break
		}
	}
	return &root
}

func playerRoots(root *url.URL, baseURLs []string) ([]*url.URL, error) {
	var roots []*url.URL
	for _, text := range baseURLs {
		u, err := origin.ParseURL(text)
		if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
			return nil, errors.New("--base-url must start with http:// or https:// and a host")
		}
		roots = append(roots, u)
	}
	if root.Scheme == "http" || root.Scheme == "https" {
		return append(roots, root), nil
	}
	return append(roots, &url.URL{Scheme: localScheme, Path: localRoot}), nil
}

// below returns the path of u relative to root, with a leading slash.
func below(root, u *url.URL) (string, bool) {
	rest, ok := strings.CutPrefix(u.Path, strings.TrimSuffix(root.Path, "/"))
	if !ok || !origin.SameServer(root, u) || rest != "" && rest[0] != '/' {
		return "", false
	}
	return cmp.Or(rest, "/"), true
}

// urlOf is the URL at which a player finds a path.
func (s *source) urlOf(path string) *url.URL {
	root := s.roots[0]
	return &url.URL{Scheme: root.Scheme, Host: root.Host, Path: strings.TrimSuffix(root.Path, "/") + path, RawQuery: s.query}
}

func (s *source) contains(u *url.URL) bool {
	path, err := s.pathOf(u)
	return path != "" || err != nil
}

// pathOf returns the catalogue path of a URL, or "" if it is outside the origin.
func (s *source) pathOf(u *url.URL) (string, error) {
	for _, root := range s.roots {
		if rest, ok := below(root, u); ok {
			return catalog.CleanPath(rest)
		}
	}
	return "", nil
}

// describeURL prints a URL for people, with no query.
func describeURL(u *url.URL) string {
	if u.Scheme != localScheme {
		return origin.Redact(u)
	}
	if inside, ok := strings.CutPrefix(u.Path, localRoot); ok {
		return inside
	}
	return ".." + u.Path
}

// isManifestName leaves out hidden files, such as the "._" copies of macOS.
func isManifestName(name string) bool {
	extension := strings.ToLower(path.Ext(name))
	return (extension == ".m3u8" || extension == ".mpd") && !strings.HasPrefix(path.Base(name), ".")
}
