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
	// lastInPeriod is how much of the last segment lies in the period, if the count
	// comes from the period's length. It is 0 if the manifest states the count.
	lastInPeriod uint64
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
	if err := cmp.Or(f.budget.allows(total), f.addSupport(info)); err != nil {
		return err
	}
	values := templateValues{id: r.ID, bandwidth: r.Bandwidth}
	once := []string{info.InitTemplate, info.SwitchingTemplate} // the templates of one file each
	segmentIndex := ""
	if strings.Contains(info.IndexTemplate, "$Number") || strings.Contains(info.IndexTemplate, "$Time") {
		segmentIndex = info.IndexTemplate
	} else {
		once = append(once, info.IndexTemplate)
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
			values.number = run.number + i
			values.time = run.time + i*run.duration
			if err := cmp.Or(f.addExpanded(segmentIndex, values, false), f.addExpanded(info.Media, values, true)); err != nil {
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
	if r.lastInPeriod == 0 {
		return nil
	}
	n := len(f.refs)
	f.refs[n-1].optional = r.count > 1 && r.lastInPeriod <= r.duration/2
	// Make the references of the next two segments. The second only becomes the condition of the first.
	for range 2 {
		last.number++
		last.time += r.duration
		if err := f.addExpanded(template, last, true); err != nil {
			return err
		}
	}
	f.refs[n].optional = true
	f.refs[n].unlessExists = f.refs[n+1].url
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
			r.count = min(r.count, max(*s.EndNumber+1, r.number)-r.number)
			r.lastInPeriod = 0
		}
		runs = append(runs, r)
	}
	if s.Timeline == nil {
		return runs, nil
	}
	return s.clip(runs, length)
}

// clip leaves out the segments that lie wholly outside the period. A clip of a film
// often keeps the film's whole timeline, and says with presentationTimeOffset and the
// period's length which part it plays. A timeline that misses the period altogether
// is kept whole, since its packager has only left out the offset.
func (s *segmentInfo) clip(runs []run, length time.Duration) ([]run, error) {
	start := valueOr(s.Offset, 0)
	end := uint64(math.MaxUint64)
	if length >= 0 {
		var err error
		end, err = s.periodEnd(length)
		if err != nil {
			return nil, err
		}
	}
	var kept []run
	for _, r := range runs {
		if r.time < start {
			before := min(r.count, (start-r.time)/r.duration)
			r.number += before
			r.time += before * r.duration
			r.count -= before
		}
		if r.time < end && r.count > 0 {
			r.count = min(r.count, (end-r.time-1)/r.duration+1)
			kept = append(kept, r)
		}
	}
	if len(kept) == 0 {
		return runs, nil
	}
	return kept, nil
}

// periodEnd returns the time at which the period ends, in the units of the timeline.
func (s *segmentInfo) periodEnd(length time.Duration) (uint64, error) {
	timescale := valueOr(s.Timescale, 1)
	if timescale == 0 || timescale > math.MaxUint32 {
		return 0, fmt.Errorf("timescale %d is out of range", timescale)
	}
	// This is length * timescale / time.Second, whose product may need 128 bits.
	high, low := bits.Mul64(uint64(length), timescale)
	ticks, _ := bits.Div64(high%uint64(time.Second), low, uint64(time.Second))
	if s.Timeline == nil && s.EPTDelta != nil {
		// Segments are counted from the first, which may start before the period or after it.
		ticks = uint64(max(0, int64(ticks)-*s.EPTDelta))
	}
	return valueOr(s.Offset, 0) + ticks, nil
}

// played returns those of a SegmentList's segments that lie in the period.
func (s *segmentInfo) played(length time.Duration) []segmentURL {
	runs, err := s.runs(length)
	if err != nil || len(runs) == 0 || s.Timeline == nil && s.Duration == nil {
		return s.URLs // Nothing says when each one plays.
	}
	last := runs[len(runs)-1]
	first := runs[0].number - valueOr(s.StartNumber, 1)
	end := last.number + last.count - valueOr(s.StartNumber, 1)
	count := uint64(len(s.URLs))
	isOneShort := s.Timeline == nil && end+1 == count // A nominal duration is often rounded up.
	if isOneShort || first >= min(end, count) {
		return s.URLs
	}
	return s.URLs[first:min(end, count)]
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
		var err error
		end, err = s.periodEnd(length)
		if err != nil {
			return err
		}
	case s.EndNumber != nil:
		r.count = math.MaxUint64
		return nil
	default:
		return errors.New("the number of segments is unknown: the manifest gives no mediaPresentationDuration and no duration for the period")
	}
	r.count = 0
	if end > r.time {
		r.count = (end-r.time-1)/r.duration + 1
		r.lastInPeriod = (end-r.time-1)%r.duration + 1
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

var (
	numberFormat = regexp.MustCompile(`^(0?\d{1,2})?[diuxXo]$`)
	asGoVerb     = strings.NewReplacer("i", "d", "u", "d")
)

// expand replaces $RepresentationID$, $Bandwidth$, $Number$, $Time$ and $$. A
// number may carry a format, as in $Number%05d$.
func (v templateValues) expand(template string) (string, error) {
	var text strings.Builder
	for rest := template; text.Len() <= maxLineBytes; {
		literal, after, found := strings.Cut(rest, "$")
		text.WriteString(literal)
		if !found {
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
	return fmt.Sprintf("%0"+asGoVerb.Replace(format), number), true
}
