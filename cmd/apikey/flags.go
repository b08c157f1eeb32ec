package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/dates"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
)

// zoneFlag is a time zone, by default UTC.
type zoneFlag struct{ location *time.Location }

func (z *zoneFlag) get() *time.Location { return cmp.Or(z.location, time.UTC) }
func (z *zoneFlag) Type() string        { return "zone" }

func (z *zoneFlag) String() string {
	if z.location == nil {
		return ""
	}
	return z.location.String()
}

func (z *zoneFlag) Set(name string) error {
	location, err := time.LoadLocation(name)
	if err != nil {
		return errors.New("give a name such as Europe/Paris, UTC or Local")
	}
	z.location = location
	return nil
}

func (a *app) now() time.Time {
	if a.clock != nil {
		return a.clock.Now()
	}
	return time.Now()
}

// direction is the way in which a length of time counts from now.
type direction time.Duration

const (
	ago   direction = -1
	hence direction = 1
)

// readTime reads a flag that holds a date or a length of time. No text gives
// the zero time.
func (a *app) readTime(flag, text string, way direction) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	if d, err := dates.ReadDuration(text); err == nil {
		return a.now().Add(d * time.Duration(way)), nil
	}
	t, err := dates.Reader{Zone: a.zone.get()}.Read(text)
	if errors.Is(err, dates.ErrOrder) {
		err = fmt.Errorf("%w; write it as 2030-01-31", err)
	}
	if err != nil {
		return t, failure(exitInvalid, "--%s: %q %w (or give a length of time, such as 30d)", flag, text, err)
	}
	return t, nil
}

// rangeFlags are the bounds of a report.
type rangeFlags struct{ from, to string }

func (r *rangeFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&r.from, "from", "", "start: a `date`, or how long ago, such as 7d")
	cmd.Flags().StringVar(&r.to, "to", "", "end, not included: a `date`, or how long ago")
}

func (r *rangeFlags) read(a *app) (from, to time.Time, err error) {
	from, err = a.readTime("from", r.from, ago)
	if err != nil {
		return from, to, err
	}
	to, err = a.readTime("to", r.to, ago)
	return from, to, err
}

// pageFlags say how much of a list to print.
type pageFlags struct {
	limit  int
	cursor string
	all    bool
}

const maxPage = 1000

func (p *pageFlags) register(cmd *cobra.Command) {
	cmd.Flags().IntVar(&p.limit, "limit", 50, "the most to print, up to 1000")
	cmd.Flags().StringVar(&p.cursor, "cursor", "", "go on where an earlier list ended")
	cmd.Flags().BoolVar(&p.all, "all", false, "print them all")
	cmd.MarkFlagsMutuallyExclusive("limit", "all")
}

// readPages returns one page, or with --all the rest of the list.
func readPages[T any](p pageFlags, read func(cursor string, limit int) (*apikey.Page[T], error)) (*apikey.Page[T], error) {
	if !p.all {
		return read(p.cursor, p.limit)
	}
	all := &apikey.Page[T]{Items: []T{}}
	for cursor := p.cursor; ; {
		page, err := read(cursor, maxPage)
		if err != nil {
			return nil, err
		}
		all.Items = append(all.Items, page.Items...)
		if page.NextCursor == "" {
			return all, nil
		}
		cursor = page.NextCursor
	}
}

// notePage says what a table cannot: that it is empty, or that there is more.
func notePage[T any](a *app, page *apikey.Page[T], things string) {
	switch {
	case a.json:
	case len(page.Items) == 0:
		a.note("No " + things + " match.")
	case page.NextCursor != "":
		a.note("There are more: use --all, or --cursor=" + page.NextCursor)
	}
}

// userList describes a command that lists things of one user's account, a page at a time.
type userList[T any] struct {
	things string // in the plural
	read   func(ctx context.Context, svc *apikey.Service, userID, cursor string, limit int) (*apikey.Page[T], error)
	table  func([]T) *display.Table
}

func (l userList[T]) command(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list USER",
		Aliases: []string{"ls"},
		Short:   "List an account's " + l.things + ", newest first",
		Args:    userID(0),
	}
	var pages pageFlags
	pages.register(cmd)
	cmd.RunE = a.action(func(ctx context.Context, args []string) error {
		svc, err := a.open(ctx, lenient)
		if err != nil {
			return err
		}
		page, err := readPages(pages, func(cursor string, limit int) (*apikey.Page[T], error) {
			return l.read(ctx, svc.Service, args[0], cursor, limit)
		})
		if err != nil {
			return err
		}
		defer notePage(a, page, l.things)
		return show(a, page, l.table(page.Items))
	})
	return cmd
}

// require marks flags as required.
func require(cmd *cobra.Command, flags ...string) {
	for _, name := range flags {
		_ = cmd.MarkFlagRequired(name) // It fails only for a flag that is missing.
	}
}

// parentCommand returns a command that only groups others. Run by itself, or
// with a misspelt one, it fails, so that a script does not take its help for success.
func parentCommand(name, short string, children ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.NoArgs}
	cmd.AddCommand(children...)
	cmd.RunE = func(*cobra.Command, []string) error {
		var names []string
		for _, child := range cmd.Commands() {
			names = append(names, child.Name())
		}
		return fmt.Errorf("give one of the commands %s", join(names))
	}
	return cmd
}

// keyIDs accepts from least to most IDs of keys.
func keyIDs(least, most int) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return errors.New(`give the ID of a key; "apikey list" shows them`)
		case len(args) > most:
			return fmt.Errorf("got %d arguments, and takes at most %d", len(args), most)
		}
		for i, id := range args {
			if !strings.HasPrefix(id, "key_") { // It may be a secret, so it is not repeated.
				return fmt.Errorf(`argument %d is not the ID of a key, which starts with "key_"; "apikey verify" finds the key of a secret`, i+1)
			}
		}
		return nil
	}
}

// convert returns the entries of a list flag, trimmed and without empty ones.
func convert[To, From ~string](list []From) []To {
	out := []To{}
	for _, s := range list {
		if s := strings.TrimSpace(string(s)); s != "" {
			out = append(out, To(s))
		}
	}
	return out
}
