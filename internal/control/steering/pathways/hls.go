package pathways

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

const (
	variantTag   = "#EXT-X-STREAM-INF"
	iFramesTag   = "#EXT-X-I-FRAME-STREAM-INF"
	renditionTag = "#EXT-X-MEDIA"
)

// stream is a tag that is repeated for each pathway.
type stream struct {
	tag        string
	attributes []attribute
	uri        string // on the line after the tag; only a variant has one
}

// attribute has its value as written, with any quotation marks.
type attribute struct{ name, value string }

var attributePattern = regexp.MustCompile(`([A-Z0-9-]+)=("[^"]*"|[^,]*)`)

func parseTag(line string) stream {
	tag, list, _ := strings.Cut(line, ":")
	parsed := stream{tag: tag}
	for _, match := range attributePattern.FindAllStringSubmatch(list, -1) {
		parsed.attributes = append(parsed.attributes, attribute{match[1], strings.TrimSpace(match[2])})
	}
	return parsed
}

// HLS returns a multivariant playlist with the pathways declared.
func (s Steering) HLS(playlist []byte) ([]byte, error) {
	var out strings.Builder
	var streams []stream
	steerable := false
	for line := range strings.Lines(strings.TrimPrefix(string(playlist), "\ufeff")) {
		line = strings.TrimSpace(line)
		tag, _, _ := strings.Cut(line, ":")
		switch {
		case line == "":
		case tag == "#EXT-X-CONTENT-STEERING" || tag == "#EXTINF":
			return nil, ErrNotSteerable
		case tag == renditionTag && strings.Contains(line, "TYPE=CLOSED-CAPTIONS"):
			// They travel inside the video, so one group serves every pathway.
			out.WriteString(line + "\n")
		case tag == variantTag || tag == iFramesTag || tag == renditionTag:
			streams = append(streams, parseTag(line))
		case !strings.HasPrefix(line, "#"):
			if len(streams) == 0 || streams[len(streams)-1].tag != variantTag {
				return nil, ErrNotSteerable
			}
			streams[len(streams)-1].uri = line
			steerable = steerable || !namesItsServer.MatchString(line)
		default:
			// Session keys and data are fetched once, and the player would look for them beside this playlist.
			out.WriteString(uriAttribute.ReplaceAllStringFunc(line, s.onFirstPathway) + "\n")
		}
	}
	if !steerable {
		return nil, ErrNotSteerable
	}
	fmt.Fprintf(&out, "#EXT-X-CONTENT-STEERING:SERVER-URI=\"%s\",PATHWAY-ID=\"%s\"\n", s.ServerURL, s.Pathways[0].ID)
	for _, p := range s.Pathways {
		for number, original := range streams {
			out.WriteString(s.streamOn(p, original, number))
		}
	}
	return []byte(out.String()), nil
}

var uriAttribute = regexp.MustCompile(`[:,]URI="[^"]*`)

func (s Steering) onFirstPathway(match string) string {
	name, uri, _ := strings.Cut(match, `"`)
	return name + `"` + s.resolve(s.Pathways[0], uri)
}

// streamOn writes a stream as one pathway delivers it. Each pathway has rendition
// groups of its own, and a stable id tells the player which streams are the same.
func (s Steering) streamOn(p Pathway, original stream, number int) string {
	var attributes []string
	for _, a := range original.attributes {
		text, quoted := strings.CutPrefix(strings.TrimSuffix(a.value, `"`), `"`)
		switch {
		case a.name == "PATHWAY-ID":
			continue
		case a.name == "URI":
			a.value = `"` + s.playlistURL(p, text) + `"`
		case quoted && slices.Contains([]string{"GROUP-ID", "AUDIO", "VIDEO", "SUBTITLES"}, a.name):
			a.value = `"` + text + "-" + p.ID + `"`
		}
		attributes = append(attributes, a.name+"="+a.value)
	}
	stableID := "STABLE-RENDITION-ID"
	if original.tag != renditionTag {
		stableID = "STABLE-VARIANT-ID"
		attributes = append(attributes, `PATHWAY-ID="`+p.ID+`"`)
	}
	if !slices.ContainsFunc(original.attributes, func(a attribute) bool { return a.name == stableID }) {
		attributes = append(attributes, fmt.Sprintf(`%s="stream-%d"`, stableID, number))
	}
	text := original.tag + ":" + strings.Join(attributes, ",") + "\n"
	if original.uri != "" {
		text += s.playlistURL(p, original.uri) + "\n"
	}
	return text
}

func (s Steering) playlistURL(p Pathway, reference string) string {
	resolved := s.resolve(p, reference)
	switch {
	case p.Query == "" || resolved == reference:
		return resolved
	case strings.Contains(reference, "?"):
		return resolved + "&" + p.Query
	default:
		return resolved + "?" + p.Query
	}
}
