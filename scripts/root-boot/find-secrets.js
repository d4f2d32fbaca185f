// find-secrets.js SECRETS PATH...: names the files that hold a secret. SECRETS has one to a line, in hexadecimal.
import { lstatSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

function spellings(hex) {
  const bytes = Buffer.from(hex, 'hex');
  const raw = bytes.toString('latin1');
  // Without the last character, which depends on what follows.
  const base64 = ['base64', 'base64url'].map((name) => bytes.toString(name).replace(/.=*$/, ''));
  // A terminal adds carriage returns, and a log that takes the bytes for UTF-8 replaces some.
  const damaged = [raw.replaceAll('\n', '\r\n'), Buffer.from(bytes.toString()).toString('latin1')];
  return [raw, hex, hex.toUpperCase(), ...base64, ...damaged];
}

function filesIn(path) {
  const stats = lstatSync(path);
  if (stats.isDirectory()) return readdirSync(path).flatMap((name) => filesIn(join(path, name)));
  return stats.isFile() ? [path] : [];
}

const [list, ...paths] = process.argv.slice(2);
const needles = [...new Set(readFileSync(list, 'utf8').trim().split('\n').flatMap(spellings))];
for (const file of paths.flatMap(filesIn)) {
  const contents = readFileSync(file);
  if (needles.some((needle) => contents.includes(needle, 0, 'latin1'))) console.log(file);
}
