package headroom

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/shirou/gopsutil/v4/disk"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
)

const (
	// watchEvery is how soon a disk that something else fills or frees is noticed. The node's own
	// writes bring the next look forward.
	watchEvery = 500 * time.Millisecond
	// A quota takes a walk of the directory. Resting for restRatio times as long keeps that cheap.
	restRatio   = 100
	longestRest = 5 * time.Second
)

// DiskConfig describes a directory to watch.
type DiskConfig struct {
	// Name is what messages call it.
	Name, Path string
	// Quota, if set, is the most that the files under Path should take.
	Quota int64
	// Reserve defaults to defaultReserve of JournalSize.
	Reserve, JournalSize int64
	// Purge, if set, deletes what can be had again. A shortage that it cures is not reported.
	Purge func() error
	// Changed is sent each change of level.
	Changed notify.Nudge
	Health  *health.Board
	Logger  *slog.Logger
}

// Disk watches the space that a directory has. It is safe for concurrent use. A nil Disk never runs short.
type Disk struct {
	config DiskConfig
	space  atomic.Pointer[Space]
	// spent is what has been admitted since the last look.
	spent atomic.Int64
	due   notify.Nudge
}

// WatchDisk takes the first look. Run takes the others.
func WatchDisk(config DiskConfig) (*Disk, error) {
	d := &Disk{config: config, due: notify.NewNudge()}
	d.space.Store(new(Space))
	if err := d.look(); err != nil {
		return nil, fmt.Errorf("measure the free space of %s: %w", config.Path, err)
	}
	return d, nil
}

// Run watches until ctx ends. While the disk cannot be measured, its last figures stand.
func (d *Disk) Run(ctx context.Context) {
	for rest, failing := watchEvery, false; notify.Wait(ctx, d.due, rest-watchEvery+notify.Beat(watchEvery)) == nil; {
		began := time.Now()
		err := d.look()
		topic := health.Topic{Kind: health.Disk, Subject: "the free space of " + d.config.Path + " cannot be measured"}
		d.config.Health.Report(topic, err, "Make sure that it is mounted, and that the node's user can read it.")
		if err != nil && !failing {
			d.config.Logger.Warn("cannot measure free space", "path", d.config.Path, "error", err)
		}
		if failing = err != nil; d.config.Quota > 0 {
			rest = min(max(restRatio*time.Since(began), watchEvery), longestRest)
		}
	}
}

// Space returns the latest figures.
func (d *Disk) Space() Space {
	if d == nil {
		return Space{}
	}
	return *d.space.Load()
}

// Admit refuses a write of some bytes once the disk has reached the level stopAt.
func (d *Disk) Admit(bytes int, stopAt Level) error {
	if d == nil {
		return nil
	}
	space := d.space.Load()
	if space.Level >= stopAt {
		return fmt.Errorf("%w: %s has %s free, and keeps %s in reserve", ErrNoSpace,
			d.config.Name, humanize.IBytes(uint64(space.Free)), humanize.IBytes(uint64(space.Reserve)))
	}
	// The same disk may be taking as much again for other journals, and for builds.
	if d.spent.Add(int64(bytes)) > max(space.Free-space.Reserve, space.Reserve)/8 {
		d.due.Send()
	}
	return nil
}

func (d *Disk) look() error {
	d.spent.Store(0)
	before := d.Space().Level
	space, err := d.measure(before)
	if err == nil && space.Level > Ample && d.config.Purge != nil {
		if err := d.config.Purge(); err != nil {
			d.config.Logger.Debug("could not purge a disk that is short of space", "path", d.config.Path, "error", err)
		}
		space, err = d.measure(before)
	}
	if err != nil {
		return err
	}
	if d.space.Store(&space); space.Level != before {
		d.announce(space)
	}
	return nil
}

func (d *Disk) announce(space Space) {
	level := slog.LevelWarn
	if space.Level == Ample {
		level = slog.LevelInfo
	}
	d.config.Logger.Log(context.Background(), level, d.config.Name+" "+space.Level.String(),
		"free", humanize.IBytes(uint64(space.Free)), "reserve", humanize.IBytes(uint64(space.Reserve)))
	d.config.Changed.Send()
}

func (d *Disk) measure(before Level) (Space, error) {
	usage, err := disk.Usage(d.config.Path)
	if err != nil {
		return Space{}, err
	}
	space := Space{Free: int64(usage.Free), Total: int64(usage.Total)}
	if usage.InodesTotal > 0 && usage.InodesFree == 0 {
		space.Free = 0
	}
	if quota := d.config.Quota; quota > 0 {
		used, err := sizeOf(d.config.Path)
		if err != nil {
			return Space{}, err
		}
		if space.Total == 0 {
			space.Free, space.Total = quota, quota
		}
		space.Free, space.Total = min(space.Free, max(quota-used, 0)), min(space.Total, quota)
	}
	// Some network and user-space file systems give no figures.
	if space.Total > 0 {
		space.Reserve = cmp.Or(d.config.Reserve, defaultReserve(d.config.JournalSize, space.Total))
		space.Level = space.levelAfter(before)
	}
	return space, nil
}

// sizeOf passes over files that vanish as it goes, and directories such as lost+found that are not ours.
func sizeOf(dir string) (bytes int64, err error) {
	// The separator makes the walk follow dir if that is a link.
	err = filepath.WalkDir(dir+string(filepath.Separator), func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			var info fs.FileInfo
			if info, err = entry.Info(); err == nil {
				bytes += info.Size()
			}
		}
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
			return nil
		}
		return err
	})
	return bytes, err
}
