package layout

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"cacheadvisor/internal/shared/catalog"
)

var (
	placeholder = regexp.MustCompile(`\{(\w*)\}|\*\*|\*`)
	namedGroup  = regexp.MustCompile(`\(\?P?<\w+>`)
	// partNamed also takes the names of the input files' columns.
	partNamed = map[string]string{
		"title": "title", "title_id": "title", "episode": "episode", "episode_id": "episode",
		"bitrate": "bitrate", "bitrate_kbps": "bitrate", "track": "track",
	}
)

// Pattern finds a rendition's key in a path.
type Pattern struct{ re *regexp.Regexp }

// CompilePattern takes placeholders, which match from the start of a path to
// the end of a folder or file name, or a regular expression with named groups.
// It returns nil for no text.
func CompilePattern(text string) (*Pattern, error) {
	if text == "" {
		return nil, nil
	}
	if !namedGroup.MatchString(text) {
		text = expandPlaceholders(text)
	}
	re, err := regexp.Compile(text)
	if err != nil {
		return nil, fmt.Errorf("--path-pattern: %w", err)
	}
	hasTitle := false
	for _, name := range re.SubexpNames() {
		if name != "" && partNamed[name] == "" {
			return nil, fmt.Errorf("--path-pattern: %q is not title, episode, bitrate or track: write * for a part that does not matter", name)
		}
		hasTitle = hasTitle || partNamed[name] == "title"
	}
	if !hasTitle {
		return nil, errors.New("--path-pattern must hold {title}, or be a regular expression with a group (?P<title>…)")
	}
	return &Pattern{re}, nil
}

func expandPlaceholders(text string) string {
	text = "/" + strings.Trim(text, "/")
	fixed := placeholder.Split(text, -1)
	expanded := "^" + regexp.QuoteMeta(fixed[0])
	for i, m := range placeholder.FindAllStringSubmatch(text, -1) {
		switch {
		case m[0] == "**":
			expanded += ".*"
		case m[0] == "*":
			expanded += "[^/]*"
		case partNamed[m[1]] == "bitrate":
			expanded += `(?P<bitrate>\d+)(?i:k|kbps)?`
		default:
			expanded += "(?P<" + m[1] + ">[^/]+)"
		}
		expanded += regexp.QuoteMeta(fixed[i+1])
	}
	return expanded + "(?:/|$)"
}

// Key returns the rendition that a clean path belongs to. The key is empty if the path does not match.
func (p *Pattern) Key(path string) catalog.RenditionKey {
	key := catalog.RenditionKey{Kind: catalog.Video}
	for i, text := range p.re.FindStringSubmatch(path) {
		if text == "" {
			continue
		}
		switch partNamed[p.re.SubexpNames()[i]] {
		case "title":
			key.TitleID = text
		case "episode":
			key.EpisodeID = text
		case "track":
			key.Track = text
		case "bitrate":
			key.BitrateKbps = wholeNumber(text)
		}
	}
	return cleanKey(key)
}

// cleanKey returns an empty key unless this one has a title, and valid ids.
func cleanKey(key catalog.RenditionKey) catalog.RenditionKey {
	if key.TitleID == "" {
		return catalog.RenditionKey{}
	}
	for _, id := range []*string{&key.TitleID, &key.EpisodeID, &key.Track} {
		clean, err := catalog.CleanID(*id)
		if *id != "" && err != nil {
			return catalog.RenditionKey{}
		}
		*id = clean
	}
	return key
}
