/** Weakest first. Each may do all that the ones before it may. */
export const ROLES = ['viewer', 'approver', 'admin'] as const;
export type Role = (typeof ROLES)[number];

export const isAtLeast = (role: Role, least: Role) => ROLES.indexOf(role) >= ROLES.indexOf(least);

export const weakerRole = (left: Role, right: Role) => (isAtLeast(left, right) ? right : left);
