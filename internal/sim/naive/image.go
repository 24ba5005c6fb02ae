package naive

import (
	"math/big"
	"strings"
)

// Image prices machine images by age, along straight lines between points. The curve is not modelled.
type Image struct {
	Versions map[string]Version `json:"versions"`
	// Points are each an age such as 30d and a price, by age.
	Points [][2]string `json:"points"`
}

// Version is a version of an image.
type Version struct {
	Released string `json:"released"`
}

// price returns the price of a unit-hour at an age in days.
func (i Image) price(days int64) *big.Rat {
	age := func(point [2]string) *big.Rat { return number(strings.TrimSuffix(point[0], "d")) }
	at := larger(whole(days), age(i.Points[0]))
	for n, next := range i.Points[1:] {
		if last := i.Points[n]; at.Cmp(age(next)) <= 0 {
			way := div(sub(at, age(last)), sub(age(next), age(last)))
			return round(add(number(last[1]), mul(way, sub(number(next[1]), number(last[1])))), 9)
		}
	}
	return number(i.Points[len(i.Points)-1][1])
}

// imageCharge writes a line for each image version that has a price.
func (d *draft) imageCharge(c Charge, steps []int64) {
	for _, name := range sorted(d.terms.Images) {
		image := d.terms.Images[name]
		for _, version := range sorted(image.Versions) {
			usage := d.terms.Steps(
				d.matching(c.Resource, c.Where, Where{"image": {name}, "image_version": {version}}))
			releasedDay := parseWall(image.Versions[version].Released).UnixMilli() / dayMs
			quantity := zero()
			cost := zero()
			for _, kept := range d.group(c.Period, d.keep(c.Timing, steps)) {
				ofPeriod := zero()
				for _, step := range kept {
					if used := usage[step]; used != nil {
						quantity = add(quantity, used)
						ofPeriod = add(ofPeriod, mul(used, image.price(step/dayMs-releasedDay)))
					}
				}
				cost = add(cost, ofPeriod)
				d.note(c.Name, kept[0], ofPeriod)
			}
			d.write(c.Name, "usage", name+":"+version, quantity, cost)
		}
	}
}
