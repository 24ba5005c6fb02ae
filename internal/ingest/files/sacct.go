package files

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// jobResource is the resource of Slurm's jobs.
const jobResource = "cpu"

// jobTable is the output of Slurm's sacct --parsable2.
type jobTable struct {
	id, user, start, elapsed source
}

func (l *layout) isJobTable() bool {
	isJobID := func(header string) bool { return strings.HasPrefix(header, "job") }
	if !slices.ContainsFunc(l.normalized, isJobID) {
		return false
	}
	l.setKeys(headerKey)
	return l.has("JobID", "JobIDRaw") && l.has("Start") && l.has("End", "Elapsed", "ElapsedRaw") &&
		l.has("AllocCPUS", "NCPUS", "AllocTRES")
}

// bindJobs makes each job a series of its own, since the jobs of one user overlap.
func (l *layout) bindJobs() {
	if l.fitsByName() {
		// The first release read it so, and its records must stay in their series.
		l.bindByName()
		l.caveat = "this is Slurm's sacct, read as the flags say, so steps count too; " +
			"without --column time, each job counts once, as a series of its own"
		return
	}
	l.jobs = &jobTable{
		id:      l.require("JobID", "JobIDRaw"),
		user:    l.find("User"),
		start:   l.require("Start"),
		elapsed: l.find("ElapsedRaw", "Elapsed"),
	}
	cpus := l.require("AllocCPUS", "NCPUS")
	if !cpus.given {
		cpus = trackedResource(l.column("AllocTRES"), "cpu")
	}
	end := l.require("End")
	l.supply(fieldTime, l.jobs.start)
	l.supply(fieldEnd, source{given: true, derive: func(cells []cell) cell { return knownTime(end.read(cells)) }})
	l.supply(fieldInstance, l.jobs.id)
	l.supply(fieldCloud, l.find("Cluster"))
	l.supply(fieldQuantity, cpus)
	l.supply(fieldResource, fixedSource(jobResource))
	for _, f := range [...]field{fieldTime, fieldInstance, fieldQuantity} {
		for _, column := range l.fields[f].columns {
			l.used[column] = true
		}
	}
	l.repeated = cmp.Or(l.repeated, l.twice)
	l.bindByName()
}

// knownTime empties what sacct writes for a time that has not come.
func knownTime(c cell) cell {
	if c.isPlaceholder() || strings.EqualFold(c.text, "Unknown") || strings.EqualFold(c.text, "None") {
		return cell{}
	}
	return c
}

// isStep reports the likes of 101.batch and 101.0, which run on their job's CPUs.
func (j *jobTable) isStep(cells []cell) bool { return strings.Contains(j.id.read(cells).text, ".") }

// follow keeps the last job's id. It refuses a job whose id was saved as 101.0, which would be skipped as a step.
// A real step comes after its job, and has no user.
func (j *jobTable) follow(raw *rawRow, lastJob *string) error {
	id := j.id.read(raw.cells).text
	job, step, isStep := strings.Cut(id, ".")
	if !isStep {
		*lastJob = id
	} else if step == "0" && job != *lastJob && (!j.user.given || j.user.read(raw.cells).text != "") {
		return fmt.Errorf("JobID %.40q is a step with no job above it, or a job that was saved as a number", id)
	}
	return nil
}

// skips reports whether a row is not to be counted, and why if the user should know.
func (j *jobTable) skips(raw *rawRow) (skipped bool, remark string) {
	switch {
	case j.isStep(raw.cells), knownTime(j.start.read(raw.cells)).text == "":
		return true, ""
	case raw.layout.fields[fieldEnd].read(raw.cells).text == "" && !j.elapsed.given:
		return true, "a job that has not ended, and is not counted; add Elapsed to sacct's --format to count it so far"
	}
	return false, ""
}

var elapsedForm = regexp.MustCompile(`^(?:(?:(\d{1,4})-)?(\d{1,4}):)?(\d\d?):(\d\d)$`)

// elapsedMs reads [[DD-]HH:]MM:SS, or seconds.
func (j *jobTable) elapsedMs(cells []cell) (int64, error) {
	text := j.elapsed.read(cells).text
	if seconds := number(text); text != "" && seconds >= 0 {
		return int64(seconds) * timeline.Second, nil
	}
	parts := elapsedForm.FindStringSubmatch(text)
	if parts == nil {
		return 0, fmt.Errorf("the job has no end, and its elapsed time %.40q is not [DD-]HH:MM:SS", text)
	}
	minutes := (number(parts[1])*24+number(parts[2]))*60 + number(parts[3])
	return int64(minutes)*timeline.Minute + int64(number(parts[4]))*timeline.Second, nil
}

// trackedResource reads one entry of the likes of cpu=4,gres/gpu=1,mem=16G.
func trackedResource(column int, name string) source {
	list := columnSource(column)
	return source{given: true, derive: func(cells []cell) cell {
		for entry := range strings.SplitSeq(list.read(cells).text, ",") {
			if value, ok := cutPrefixFold(entry, name+"="); ok {
				return cell{value, stringCell}
			}
		}
		return cell{}
	}}
}

// slurmSizes are powers of 1024.
var slurmSizes = map[string]string{"K": "KiB", "M": "MiB", "G": "GiB", "T": "TiB", "P": "PiB"}

// splitSize parts the likes of 16G into a quantity and its unit.
func splitSize(size source) (quantity, unit source) {
	split := func(cells []cell) (digits, suffix string) {
		text := size.read(cells).text
		digits = strings.TrimRight(text, "KMGTP")
		return digits, text[len(digits):]
	}
	quantity = source{given: true, derive: func(cells []cell) cell {
		digits, _ := split(cells)
		if isPlainDecimal(digits) {
			return cell{digits, numberCell}
		}
		return cell{digits, stringCell}
	}}
	unit = source{given: true, derive: func(cells []cell) cell {
		_, suffix := split(cells)
		return cell{cmp.Or(slurmSizes[suffix], suffix, "MiB"), stringCell}
	}}
	return quantity, unit
}
