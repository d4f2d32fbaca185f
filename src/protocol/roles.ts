/** Weakest first. Each may do all that the ones before it may. */
export const ROLES = ['viewer', 'approver', 'admin'] as const;
export type Role = (typeof ROLES)[number];

export const isAtLeast = (role: Role, least: Role) => ROLES.indexOf(role) >= ROLES.indexOf(least);

export const weakerRole = (left: Role, right: Role) => (isAtLeast(left, right) ? right : left);

export const OPERATOR_NAME_RULE =
  'a name of up to 64 letters, digits, ".", "_" and "-" that begins with a letter or digit';

/** In lower case, so that no two names in the audit trail differ by case alone. */
export function normalizeOperatorName(text: string): string | undefined {
  const name = text.trim();
  return /^[A-Za-z0-9][\w.-]{0,63}$/.test(name) ? name.toLowerCase() : undefined;
}
