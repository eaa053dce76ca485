// Package score decides what an appliance fills, keeps and evicts, and how fast
// it fills. 'filler run' and the backtest both use it, so the backtest measures
// what would have run. It does no I/O and reads no clock.
//
// Every file has one score: the rate at which it is expected to be requested. That is
// also the rate at which it serves bytes, for each byte that it takes up. Planned files
// and kept misses are scored alike, and compete for the same disk.
//
// Take a full disk on a Tuesday. The night's forecast gave a new episode 4% of
// the PoP's plays, and an old film 0.01%.
//
//  1. At 02:00 the plan asks for the episode. Each of its files scores higher
//     than the worst files on the disk, which are the ends of films that few
//     viewers finish. They are evicted, and the episode is filled.
//  2. At 15:00 the film's star is in the news. Other PoPs report plays of it, and
//     then two viewers start it here. Its score is now that of a popular title,
//     so its files are kept as they miss. A plan that owned a fixed part of the
//     disk could not have made room before the next night.
//  3. At 16:00 one viewer watches an obscure title to the end. Its first files
//     narrowly beat the worst on the disk, and are kept. Its last files do not, since
//     a second viewer would probably stop before them. An LRU cache would have
//     kept them all, at the cost of files that are worth more.
//
// A [Model] estimates the scores, a [Disk] applies them, and a [Pacer] keeps fills
// under the level of traffic that is billed.
package score
