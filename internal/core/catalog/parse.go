package catalog

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/charmap"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/codepage"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// MaxBytes is the size of the largest catalog file.
const MaxBytes = 32 << 20

const maxProblems = 1000

// LineError is one reason to refuse a catalog.
type LineError struct {
	File   string
	Line   int
	Reason string
}

func (p LineError) Error() string { return fmt.Sprintf("%s:%d: %s", p.File, p.Line, p.Reason) }

// LineErrors is the error that Parse returns, in order of line.
type LineErrors []LineError

func (ps LineErrors) Error() string {
	lines := make([]string, len(ps))
	for i, problem := range ps {
		lines[i] = problem.Error()
	}
	return strings.Join(lines, "\n")
}

// parser walks YAML nodes instead of decoding into structs, which keeps names as text,
// numbers exact and line numbers available. A method that meets a bad value records the
// problem and returns a harmless default, so that one run reports every problem.
type parser struct {
	file     string
	catalog  *Catalog
	problems LineErrors
	// budget is how many more nodes may be visited. It stops YAML aliases from expanding without bound.
	budget int
	// heldElsewhere reports whether the API holds an account.
	heldElsewhere func(account string) bool
}

// Parse reads a catalog. name is only for messages. The error is LineErrors.
func Parse(name string, data []byte) (*Catalog, error) { return ParseBeside(name, data, Entries{}) }

// ParseBeside is Parse for a file that may refer to the accounts of the API.
func ParseBeside(name string, data []byte, entries Entries) (*Catalog, error) {
	return parseFile(name, data, func(account string) bool { return entries.Get(account) != nil })
}

// ParseApplied is Parse for a file whose references to accounts a server has checked, or is about to.
func ParseApplied(name string, data []byte) (*Catalog, error) {
	// A stored catalog must open even if its code page is in doubt. The first release took any for Windows-1252.
	if len(data) <= MaxBytes && unicodeForm(data) == nil {
		data, _ = charmap.Windows1252.NewDecoder().Bytes(data) // Every byte decodes.
	}
	return parseFile(name, data, func(string) bool { return true })
}

func parseFile(name string, data []byte, heldElsewhere func(string) bool) (*Catalog, error) {
	p := &parser{file: name, budget: maxVisits, heldElsewhere: heldElsewhere}
	if root := p.document(data); root != nil {
		p.readCatalog(value{node: root, line: root.Line})
	}
	if len(p.problems) == 0 {
		return p.catalog, nil
	}
	slices.SortFunc(p.problems, func(a, b LineError) int {
		return cmp.Or(cmp.Compare(a.Line, b.Line), cmp.Compare(a.Reason, b.Reason))
	})
	p.problems = slices.Compact(p.problems)
	return nil, p.problems
}

func (p *parser) report(line int, reason string) {
	// Once the budget is spent every value looks missing, so further problems would be spurious.
	if p.budget < 0 || len(p.problems) > maxProblems {
		return
	}
	if len(p.problems) == maxProblems {
		reason = fmt.Sprintf("more than %d problems; the rest are not listed", maxProblems)
	}
	p.problems = append(p.problems, LineError{p.file, max(1, line), reason})
}

func (p *parser) document(data []byte) *yaml.Node {
	if len(data) > MaxBytes {
		p.report(1, fmt.Sprintf("the file is larger than %d MiB", MaxBytes>>20))
		return nil
	}
	text, err := ToUTF8(data)
	if unknown, ok := errors.AsType[*codepage.UnknownError](err); ok {
		p.report(unknown.Line, unknown.Error()+saveAsUTF8)
		return nil
	}
	if err != nil {
		p.report(1, "the file is not text: "+err.Error())
		return nil
	}
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	var root *yaml.Node
	for {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			if root == nil {
				p.report(1, "the catalog is empty; it needs at least resources")
			}
			return root
		case err != nil:
			p.reportSyntax(err, text)
			return nil
		case len(document.Content) == 0 || isNull(document.Content[0]):
		case root != nil:
			p.report(document.Line, "a second YAML document starts here; a catalog is one")
			return root
		default:
			root = document.Content[0]
		}
	}
}

var (
	syntaxError  = regexp.MustCompile(`(?s)^(?:yaml: )?(?:line (\d+): )?(.*)$`)
	bareWildcard = regexp.MustCompile(`(?m)(?:^|[{,])[ \t]*\*[ \t]*:`)
	unknownAlias = regexp.MustCompile(`^unknown anchor '(.*)' referenced`)
)

func (p *parser) reportSyntax(err error, text []byte) {
	parts := syntaxError.FindStringSubmatch(err.Error())
	line, _ := strconv.Atoi(parts[1]) // The library leaves out line 1.
	reason := "not valid YAML: " + parts[2]
	lineAt := func(offset int) int { return 1 + bytes.Count(text[:max(0, offset)], []byte("\n")) }
	if at := bareWildcard.FindIndex(text); at != nil && strings.Contains(reason, "alphabetic") {
		line = lineAt(at[0])
		reason = `the name * needs quotes: "*"`
	} else if alias := unknownAlias.FindStringSubmatch(parts[2]); alias != nil && line == 0 {
		line = lineAt(bytes.Index(text, []byte("*"+alias[1])))
	}
	p.report(line, reason)
}

func (p *parser) readCatalog(root value) {
	top := p.object(root, "catalog")
	c := &Catalog{
		StepMs:    timeline.Minute,
		GraceMs:   p.duration(top.get("grace"), timeline.Hour),
		Issuer:    p.readIssuer(top.get("issuer")),
		Numbering: p.readNumbering(top.get("numbering")),
		Resources: map[string]*Resource{},
		Plans:     map[string]*Plan{},
		Images:    map[string]*Image{},
		accounts:  map[string]*Account{},
	}
	p.catalog = c
	c.paymentTerms = p.paymentTerms(top, DefaultPaymentTerms)
	c.carryNegative = p.carriesNegative(top, false)
	c.StepMs = p.length(top.get("resolution"), timeline.Minute)
	if calendar.Quarter%c.StepMs != 0 || c.StepMs%timeline.Second != 0 {
		p.fail(top.get("resolution"), "must be whole seconds that divide 15m, such as 10s, 1m or 5m")
		c.StepMs = timeline.Second
	}
	p.readResources(p.require(top, "resources"))
	c.Sampling = p.readSampling(top.get("sampling"))
	for _, entry := range p.named(top.get("images")) {
		c.Images[entry.key] = p.readImage(entry)
	}
	for _, entry := range p.named(top.get("plans")) {
		c.Plans[entry.key] = p.readPlan(entry)
	}
	for _, entry := range p.named(top.get("accounts")) {
		c.accounts[entry.key] = p.readAccount(entry)
	}
	c.Market = p.readMarket(top.get("market"))
	if len(p.problems) == 0 {
		c.outline = readOutline(top)
	}
}

func (p *parser) readSampling(v value) Sampling {
	o := p.object(v, "sampling")
	s := Sampling{MinMs: p.length(o.get("min"), 5*timeline.Second)}
	s.MaxMs = p.length(o.get("max"), max(s.MinMs, timeline.Minute))
	if o.has("min") && s.MinMs > s.MaxMs {
		p.fail(o.get("min"), "must not be above max")
	}
	hold := timeline.Forever
	for _, resource := range p.catalog.Resources {
		if resource.Kind == Level {
			hold = min(hold, resource.HoldMs)
		}
	}
	if s.MaxMs >= hold {
		// With half the hold, one report can be late without the level lapsing.
		s.MaxMs = max(1, hold/2)
	}
	s.MinMs = min(s.MinMs, s.MaxMs)
	return s
}
