// Usage: node equip.js FOLDER. Puts the bundled Node in FOLDER/bin, and the bundled addons in the checkout FOLDER/kbm.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { ADDON_PATHS, buildAddon } from './addons.js';
import { fetchNode, HOST } from './node.js';

const [folder] = process.argv.slice(2);
cpSync(join(fetchNode(HOST).folder, 'bin'), join(folder, 'bin'), { recursive: true });
for (const path of ADDON_PATHS) cpSync(buildAddon(path, HOST), join(folder, 'kbm', path));
