package imageprice_test

import (
	"math"
	"math/big"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/imageprice"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// floatCurve solves the curve as it is defined, in floats, by scanning B for the first or last crossing.
func floatCurve(lowest, highest, end float64, rise imageprice.Rise) func(x float64) float64 {
	shape := func(x, b float64) float64 { return math.Atan(x-b) + math.Pi/2 }
	b := 1000.0
	stride := -0.25
	if rise == imageprice.Early {
		b = -b
		stride = -stride
	}
	for range 38 { // A finer stride would no longer move b.
		for shape(end, b+stride)/shape(0, b+stride) < highest/lowest {
			b += stride
		}
		stride /= 2
	}
	return func(x float64) float64 { return lowest / shape(0, b) * shape(x, b) }
}

func TestCurveMatchesItsDefinition(t *testing.T) {
	for _, rise := range []imageprice.Rise{imageprice.Late, imageprice.Early} {
		curve, err := imageprice.NewCurve(big.NewRat(2, 100), big.NewRat(10, 100), 1080, rise)
		if err != nil {
			t.Fatal(err)
		}
		want := floatCurve(0.02, 0.10, 36, rise)
		for age := int64(1); age < 1080; age += 13 {
			if got, _ := curve.Price(age).Float64(); math.Abs(got-want(float64(age)/30)) > 0.501e-9 {
				t.Errorf("%s at %d days: got %v, want %v", rise, age, got, want(float64(age)/30))
			}
		}
	}
}

func TestCurveRisesAndMeetsBothEnds(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		days := rapid.Int64Range(90, 4000).Draw(t, "days")
		lowest := big.NewRat(rapid.Int64Range(1, 1e6).Draw(t, "min"), 1000)
		highest := new(big.Rat).Mul(lowest, big.NewRat(rapid.Int64Range(101, 400).Draw(t, "percent"), 100))
		curve, err := imageprice.NewCurve(lowest, highest, days,
			rapid.SampledFrom([]imageprice.Rise{imageprice.Late, imageprice.Early}).Draw(t, "rise"))
		if err != nil {
			t.Fatal(err)
		}
		age := rapid.Int64Range(1, days-2).Draw(t, "age")
		prices := []*big.Rat{
			lowest,
			curve.Price(1),
			curve.Price(age),
			curve.Price(age + 1),
			curve.Price(days - 1),
			highest,
		}
		for i := 1; i < len(prices); i++ {
			if prices[i].Cmp(prices[i-1]) < 0 {
				t.Fatalf("the price falls: %v", prices)
			}
		}
		// In a day the curve rises by under 4%, so the days next to the ends show that it meets them.
		near := big.NewRat(104, 100)
		if curve.Price(1).Cmp(new(big.Rat).Mul(lowest, near)) > 0 ||
			highest.Cmp(new(big.Rat).Mul(curve.Price(days-1), near)) > 0 {
			t.Fatalf("the price jumps at an end: %v", prices)
		}
		if curve.Price(-3).Cmp(lowest) != 0 || curve.Price(days+3).Cmp(highest) != 0 {
			t.Fatal("the price is not flat beyond the ends")
		}
	})
}

func TestARefusalNamesTheHighestReachableMax(t *testing.T) {
	lowest := big.NewRat(2, 100)
	_, err := imageprice.NewCurve(lowest, big.NewRat(90, 1), 1080, imageprice.Late)
	if err == nil {
		t.Fatal("an unreachable max was accepted")
	}
	words := strings.Fields(err.Error())
	reach, _ := new(big.Rat).SetString(words[len(words)-1])
	if _, err := imageprice.NewCurve(lowest, reach, 1080, imageprice.Late); err != nil {
		t.Errorf("the max that was named is refused: %v", err)
	}
	if _, err := imageprice.NewCurve(lowest, reach.Add(reach, big.NewRat(1, 1e9)), 1080, imageprice.Late); err == nil {
		t.Error("a higher max than the one named is accepted")
	}
}

func TestGraph(t *testing.T) {
	graph, err := imageprice.NewGraph([]imageprice.Point{
		{10, big.NewRat(1, 1)}, {13, big.NewRat(2, 1)}, {23, big.NewRat(0, 1)},
	})
	if err != nil {
		t.Fatal(err)
	}
	for age, want := range map[int64]string{0: "1", 10: "1", 12: "1.666666667", 13: "2", 18: "1", 23: "0", 99: "0"} {
		if got := graph.Price(age); exact.Shown(got) != want || got.Cmp(exact.Round(got, imageprice.Places)) != 0 {
			t.Errorf("at %d days: got %s, want %s", age, got, want)
		}
	}
}

func TestAgeCountsDates(t *testing.T) {
	if imageprice.Age(timeline.Day-1, timeline.Day) != 1 || imageprice.Age(0, timeline.Day-1) != 0 ||
		imageprice.Age(5*timeline.Day, 0) != 0 {
		t.Error("age is not whole UTC dates from 0")
	}
}
