package forecast

import "testing"

func TestAYoungFleetLearnsFromItsOtherPoPs(t *testing.T) {
	// Title d is watched in PoP 0 on day d, and in all the others on the day after.
	const pops, known = 6, 7
	data := Data{PoPs: make([]PoP, pops), Titles: make([]Title, known+1)}
	for pop := range data.PoPs {
		for d := range int32(known) {
			title := d
			if pop == 0 {
				title++
			}
			data.PoPs[pop].Days = append(data.PoPs[pop].Days, Day{Day: 20_000 + d, Views: []Views{{Title: title, Views: 100}}})
		}
	}
	for _, d := range New(data).Learned(0, 20_000+known).PoP(1) {
		if d.Title == known && d.Views > 10 {
			return
		}
	}
	t.Error("PoP 1 expects few views of the title that PoP 0 has just started to watch")
}
