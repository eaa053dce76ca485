package fill

const (
	BurstsPerSecond  = burstsPerSecond
	FailuresToDemote = failuresToDemote
	HotShare         = hotShare
)
