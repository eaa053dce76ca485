// Package test drives the real programs from outside, as an operator would,
// and subjects them to the faults that a fleet meets; see docs/testing.md.
package test
