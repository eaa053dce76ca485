package manifest

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"regexp"
	"strings"
	"time"
)

// run is a row of segments of equal duration.
type run struct {
	number, time, duration, count uint64
	// reach is how much of the last segment lies in the period, if the count
	// comes from the period's length; 0 if the manifest states the count.
	reach uint64
}

func (f *dashFiles) addTemplate(info *segmentInfo, r representation, length time.Duration) error {
	if strings.TrimSpace(info.Media) == "" {
		return errors.New("its SegmentTemplate has no media attribute")
	}
	runs, err := info.runs(length)
	if err != nil {
		return err
	}
	var total uint64
	for _, run := range runs {
		total += min(run.count, maxReferences+1)
	}
	if err := cmp.Or(f.spent.allows(total), f.addSupport(info)); err != nil {
		return err
	}
	values := templateValues{id: r.ID, bandwidth: r.Bandwidth}
	indexPerSegment := strings.Contains(info.IndexTemplate, "$Number") || strings.Contains(info.IndexTemplate, "$Time")
	once, each := []string{info.InitTemplate, info.SwitchingTemplate, info.IndexTemplate}, ""
	if indexPerSegment {
		once, each = once[:2], info.IndexTemplate
	}
	for _, template := range once {
		if template == "true" || template == "false" {
			continue // Some packagers confuse bitstreamSwitching with the adaptation set's flag.
		}
		if err := f.addExpanded(template, values, false); err != nil {
			return err
		}
	}
	for _, run := range runs {
		for i := range run.count {
			values.number, values.time = run.number+i, run.time+i*run.duration
			if err := cmp.Or(f.addExpanded(each, values, false), f.addExpanded(info.Media, values, true)); err != nil {
				return err
			}
		}
	}
	if len(runs) == 0 {
		return nil
	}
	return f.allowForRounding(info.Media, values, runs[len(runs)-1])
}

func (f *dashFiles) addExpanded(template string, values templateValues, media bool) error {
	if template == "" {
		return nil
	}
	text, err := values.expand(template)
	if err != nil {
		return err
	}
	return f.add(text, "", media)
}

// allowForRounding loosens the end of a run whose count was worked out: a last
// segment that would be mostly empty may be absent, and one more may follow.
func (f *dashFiles) allowForRounding(template string, last templateValues, r run) error {
	if r.reach == 0 {
		return nil
	}
	n := len(f.refs)
	f.refs[n-1].optional = r.count > 1 && r.reach <= r.duration/2
	for range 2 {
		last.number, last.time = last.number+1, last.time+r.duration
		if err := f.addExpanded(template, last, true); err != nil {
			return err
		}
	}
	f.refs[n].optional, f.refs[n].unless = true, f.refs[n+1].url
	f.refs = f.refs[:n+1]
	return nil
}

// runs lists the segments of a template in a period of the given length.
func (s *segmentInfo) runs(length time.Duration) ([]run, error) {
	first := run{number: valueOr(s.StartNumber, 1), time: valueOr(s.Offset, 0), count: 1}
	timeline := s.Timeline
	if timeline == nil {
		if s.Duration == nil {
			return []run{first}, nil // One segment fills the period.
		}
		timeline = []timelineEntry{{Time: &first.time, Duration: *s.Duration, Repeat: -1}}
	}
	runs := make([]run, 0, len(timeline))
	r := run{number: first.number}
	for i, entry := range timeline {
		if entry.Duration == 0 {
			return nil, errors.New("a segment's duration is missing or 0")
		}
		r = run{
			number:   valueOr(entry.Number, r.number+r.count),
			time:     valueOr(entry.Time, r.time+r.count*r.duration),
			duration: entry.Duration,
			count:    uint64(entry.Repeat) + 1,
		}
		if entry.Repeat < 0 {
			if err := s.repeatToEnd(&r, timeline[i+1:], length); err != nil {
				return nil, err
			}
		}
		if s.EndNumber != nil && *s.EndNumber < math.MaxUint64 {
			r.count, r.reach = min(r.count, max(*s.EndNumber+1, r.number)-r.number), 0
		}
		runs = append(runs, r)
	}
	return runs, nil
}

// repeatToEnd counts a run that lasts until the next entry, or the period's end.
func (s *segmentInfo) repeatToEnd(r *run, later []timelineEntry, length time.Duration) error {
	var end uint64
	switch {
	case len(later) > 0 && later[0].Time == nil:
		return errors.New(`an S element with r="-1" is followed by one with no t`)
	case len(later) > 0:
		end = *later[0].Time
	case length >= 0:
		timescale := valueOr(s.Timescale, 1)
		if timescale == 0 || timescale > math.MaxUint32 {
			return fmt.Errorf("timescale %d is out of range", timescale)
		}
		high, low := bits.Mul64(uint64(length), timescale)
		ticks, _ := bits.Div64(high%uint64(time.Second), low, uint64(time.Second))
		end = valueOr(s.Offset, 0) + ticks
	case s.EndNumber != nil:
		r.count = math.MaxUint64
		return nil
	default:
		return errors.New("the number of segments is unknown: the manifest gives no mediaPresentationDuration and no duration for the period")
	}
	if r.count = 0; end > r.time {
		r.count, r.reach = (end-r.time-1)/r.duration+1, (end-r.time-1)%r.duration+1
	}
	return nil
}

func valueOr(p *uint64, fallback uint64) uint64 {
	if p == nil {
		return fallback
	}
	return *p
}

type templateValues struct {
	id                      string
	bandwidth, number, time uint64
}

var numberFormat = regexp.MustCompile(`^(0?\d{1,2})?[diuxXo]$`)

// expand replaces $RepresentationID$, $Bandwidth$, $Number$, $Time$ and $$. A
// number may carry a format, as in $Number%05d$.
func (v templateValues) expand(template string) (string, error) {
	var text strings.Builder
	for rest := template; text.Len() <= maxLineBytes; {
		literal, after, found := strings.Cut(rest, "$")
		if text.WriteString(literal); !found {
			return text.String(), nil
		}
		identifier, after, closed := strings.Cut(after, "$")
		if !closed {
			return "", errors.New("a template has a $ that is not closed")
		}
		value, ok := v.lookup(identifier)
		if !ok {
			return "", fmt.Errorf("the template identifier %.40q is not supported", "$"+identifier+"$")
		}
		text.WriteString(value)
		rest = after
	}
	return "", errLineTooLong
}

func (v templateValues) lookup(identifier string) (string, bool) {
	name, format, formatted := strings.Cut(identifier, "%")
	var number uint64
	switch name {
	case "":
		return "$", !formatted
	case "RepresentationID":
		return v.id, !formatted
	case "Bandwidth":
		number = v.bandwidth
	case "Number":
		number = v.number
	case "Time":
		number = v.time
	default:
		return "", false
	}
	if !formatted {
		format = "d"
	} else if !numberFormat.MatchString(format) {
		return "", false
	}
	if width, ok := strings.CutSuffix(format, "i"); ok {
		format = width + "d"
	} else if width, ok := strings.CutSuffix(format, "u"); ok {
		format = width + "d"
	}
	return fmt.Sprintf("%0"+format, number), true
}
