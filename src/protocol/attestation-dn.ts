// Distinguished names, as operators type them and as different tools print them.

const ALIASES = new Map([
  ['commonname', 'cn'],
  ['organizationname', 'o'],
  ['organizationalunitname', 'ou'],
  ['countryname', 'c'],
  ['localityname', 'l'],
  ['stateorprovincename', 'st'],
  ['s', 'st'],
  ['e', 'emailaddress'],
]);

/** Only a separator that is followed by `TYPE=` counts, so "O=Example, Inc." needs no escape. */
const TOKEN = /\\[^]|"[^"]{0,256}"|(?:^|[,;+/\n]) ?(?<type>[a-z][a-z0-9]{0,31}) ?=/g;

function plainValue(value: string): string {
  return value
    .trim()
    .replace(/^"([^]*)"$/, '$1')
    .replace(/(?:\\[0-9a-f]{2})+|\\([^])/g, (hex, character?: string) => {
      return character ?? Buffer.from(hex.replaceAll('\\', ''), 'hex').toString();
    })
    .normalize('NFKC')
    .toLowerCase()
    .replace(/\s+/g, ' ')
    .trim();
}

/** Equal for two spellings of one name, whatever their case, spacing, escapes and order. A bare name is a CN. */
export function normalizeDn(dn: string): string {
  const text = dn
    .trim()
    .toLowerCase()
    .replace(/[^\S\n]+/g, ' ')
    .replace(/^(subject|issuer) ?[=:] ?/, '');
  const starts = [...text.matchAll(TOKEN)].filter(({ groups }) => groups?.type);
  if (starts[0]?.index !== 0) return normalizeDn(`cn=${text}`);
  const attributes = starts.map((start, index) => {
    const type = start.groups?.type ?? '';
    const value = plainValue(text.slice(start.index + start[0].length, starts[index + 1]?.index));
    return `${ALIASES.get(type) ?? type}=${value.replace(/[\\,;+/"]/g, '\\$&')}`;
  });
  return attributes.sort().join(',');
}

export function sameDn(left: string, right: string): boolean {
  return normalizeDn(left) === normalizeDn(right);
}

/** Node's one attribute to a line, in RFC 4514's form. Node gives undefined for an empty name, whatever its types say. */
export function formatDn(name: string | undefined): string {
  return (name ?? '').split('\n').reverse().join(',');
}
