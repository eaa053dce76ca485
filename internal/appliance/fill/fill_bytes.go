package fill

import dto "github.com/prometheus/client_model/go"

// FillBytes returns all that fills have fetched since the Engine was made. It reads
// the metric, so that the reports and the metric cannot disagree.
func (e *Engine) FillBytes() (total int64) {
	for _, l := range []*lane{e.nightly, e.hot} {
		var sample dto.Metric
		_ = e.metrics.bytes.WithLabelValues(l.name()).Write(&sample) // A plain counter cannot fail.
		total += int64(sample.GetCounter().GetValue())
	}
	return total
}
