// A workgroup's threads are divided into teams of consecutive threads; any left over stay idle.
// Sums are trees in workgroup memory: they need no optional feature, and round the same way every time.
// Every thread of the workgroup must reach each call.

const GROUP = 256u;

struct Place {
    thread: u32,
    size: u32,   // threads in a team
    teams: u32,
    team: u32,
    member: u32,
    idle: bool,
}

var<workgroup> tree: array<vec4f, GROUP>;

fn place_of(thread: u32, size: u32) -> Place {
    let teams = GROUP / size;
    return Place(thread, size, teams, thread / size, thread % size, thread >= teams * size);
}

// Sums over `count` threads that lie `step` apart. The total is returned to the one of rank 0, and
// stays at its index in `tree` until the next call.
fn tree_sum(thread: u32, rank: u32, count: u32, step: u32, value: vec4f) -> vec4f {
    workgroupBarrier();
    tree[thread] = value;
    for (var reach = (1u << firstLeadingBit(2u * count - 1u)) >> 1u; reach > 0u; reach >>= 1u) {
        workgroupBarrier();
        if rank < reach && rank + reach < count {
            tree[thread] += tree[thread + reach * step];
        }
    }
    workgroupBarrier();
    return tree[thread];
}

// Member 0 of each team receives the team's total.
fn sum_within_team(place: Place, size: u32, value: vec4f) -> vec4f {
    return tree_sum(place.thread, select(place.member, GROUP, place.idle), size, 1u, value);
}

// Each member of team 0 receives the total over that member of every team.
fn sum_across_teams(place: Place, size: u32, value: vec4f) -> vec4f {
    return tree_sum(place.thread, place.team, GROUP / size, size, value);
}

// Every thread receives the workgroup's total.
fn sum_over_group(thread: u32, value: vec4f) -> vec4f {
    tree_sum(thread, thread, GROUP, 1u, value);
    return tree[0];
}

// Grids beyond the limit of one dimension are folded into two.
fn group_number(group: vec3u, groups: vec3u) -> u32 {
    return group.y * groups.x + group.x;
}
