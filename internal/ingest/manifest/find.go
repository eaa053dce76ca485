package manifest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"path"
	"slices"
	"strings"

	"cacheadvisor/internal/ingest/layout"
	"cacheadvisor/internal/shared/catalog"
)

// maxFound bounds the manifests below one prefix.
const maxFound = 5_000_000

// Episode is a film or an episode, and where its manifests are.
type Episode struct {
	TitleID   string
	EpisodeID string
	Sources   []string // as Read takes them; the first is its location, and the rest are Options.Others
	// Err is set for an entry of a list that is no location. TitleID then only says which entry.
	Err error
}

// Find lists the manifests in a folder or below an S3 prefix, and groups them by
// episode. The pattern names the titles; if it is nil, they are inferred from the
// paths. root is what Options.Root should be for reading them.
func Find(ctx context.Context, prefix string, pattern *layout.Pattern, opts Options) (episodes []Episode, root string, err error) {
	src, err := openSource(ctx, prefix, opts)
	if err != nil {
		return nil, "", err
	}
	defer src.Close()
	if !src.isFolder {
		return nil, "", fmt.Errorf("%s is not a folder or an S3 prefix", prefix)
	}
	var files []catalog.File
	for entry, err := range src.List(ctx, src.path) {
		if err != nil {
			return nil, "", err
		}
		if isManifestName(entry.Path) {
			files = append(files, catalog.File{Path: entry.Path, SizeBytes: entry.Size})
		}
		if len(files) > maxFound {
			return nil, "", fmt.Errorf("%s holds more manifests than the limit of %d: import its folders one by one", prefix, maxFound)
		}
	}
	episodes = group(files, pattern)
	if len(episodes) == 0 {
		return nil, "", fmt.Errorf("%s holds no .m3u8 or .mpd file of any title", prefix)
	}
	useOwnFolders(episodes)
	root = strings.TrimSuffix(locationOf(src.root), "/")
	for _, e := range episodes {
		for i, p := range e.Sources {
			if src.root.Scheme != "s3" {
				p = (&url.URL{Path: p}).EscapedPath()
			}
			e.Sources[i] = root + p
		}
	}
	return episodes, root, nil
}

// Group makes episodes of manifests that come with no titles. The pattern is as for Find.
func Group(locations []string, pattern *layout.Pattern) ([]Episode, error) {
	var files []catalog.File
	locationOf := map[string]string{}
	var malformed []Episode
	for i, location := range locations {
		p, err := pathOfLocation(location)
		if err != nil {
			malformed = append(malformed, Episode{TitleID: fmt.Sprintf("entry %d of the list", i+1), Err: err})
			continue
		}
		if _, isRepeat := locationOf[p]; !isRepeat {
			files = append(files, catalog.File{Path: p})
			locationOf[p] = location
		}
	}
	episodes := group(files, pattern)
	for _, e := range episodes {
		for i, p := range e.Sources {
			e.Sources[i] = locationOf[p]
			delete(locationOf, p)
		}
	}
	for p := range locationOf {
		return nil, errors.New("no title can be told from " + p + ": give the list a title_id column")
	}
	return append(episodes, malformed...), nil
}

func pathOfLocation(location string) (string, error) {
	at, err := parseLocation(location)
	if err != nil {
		return "", err
	}
	return catalog.CleanPath(at.Path)
}

// group makes episodes whose sources are paths. It leaves out the files that belong to no title.
func group(files []catalog.File, pattern *layout.Pattern) []Episode {
	slices.SortFunc(files, func(a, b catalog.File) int { return cmp.Compare(a.Path, b.Path) })
	var episodes []Episode
	indexes := map[[2]string]int{}
	for i, key := range layout.Keys(files, pattern) {
		if key.TitleID == "" {
			continue
		}
		id := [2]string{key.TitleID, key.EpisodeID}
		if _, found := indexes[id]; !found {
			indexes[id] = len(episodes)
			episodes = append(episodes, Episode{TitleID: key.TitleID, EpisodeID: key.EpisodeID})
		}
		e := &episodes[indexes[id]]
		e.Sources = append(e.Sources, files[i].Path)
	}
	return episodes
}

// useOwnFolders puts an episode's folder in place of its manifests, if no other
// episode shares it. One listing of the folder then gives all the sizes.
func useOwnFolders(episodes []Episode) {
	manifestsIn := map[string]int{}
	for _, e := range episodes {
		for _, p := range e.Sources {
			for folder := path.Dir(p); folder != "/"; folder = path.Dir(folder) {
				manifestsIn[folder]++
			}
		}
	}
	for i, e := range episodes {
		folder := path.Dir(e.Sources[0])
		isOutside := func(p string) bool { return !strings.HasPrefix(p, folder+"/") }
		for folder != "/" && slices.ContainsFunc(e.Sources, isOutside) {
			folder = path.Dir(folder)
		}
		if manifestsIn[folder] == len(e.Sources) {
			episodes[i].Sources = []string{folder + "/"}
		}
	}
}
