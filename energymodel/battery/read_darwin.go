package battery

import "context"

func read(ctx context.Context) (float64, error) {
	out, err := runHelper(ctx, "/usr/bin/pmset", "-g", "batt")
	if err != nil {
		return 1, err
	}
	return parsePmset(string(out))
}
