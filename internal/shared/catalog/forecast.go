package catalog

import "math"

// Forecast is the part of a night's forecast that goes to a PoP's appliances with their plans.
type Forecast struct {
	Renditions []Expected `json:"renditions"`
	Reach      Reach      `json:"reach"`
}

// Expected is the forecast for one rendition in one PoP.
type Expected struct {
	RenditionID RenditionID `json:"rendition_id"`
	// Plays is the bytes expected on the day, divided by the rendition's size.
	Plays float32 `json:"plays"`
	// Planned is set if the plan puts it on some appliance of the PoP.
	Planned bool `json:"planned,omitempty"`
	// Required marks a pin, a forced release or a hot fill, which is held whatever its forecast.
	Required bool `json:"required,omitempty"`
}

// ChanceOfUse is the chance that something is asked for at all, given the
// requests that it expects, if viewers come independently of each other.
func ChanceOfUse(requests float64) float64 { return -math.Expm1(-requests) }
