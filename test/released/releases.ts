import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../support/needs.js';

const FOLDER = join(ROOT, 'fixtures/released');

/** The commits that scripts/record-release.js has recorded. */
export const RELEASES = readdirSync(FOLDER);
if (RELEASES.length === 0) throw new Error(`${FOLDER} holds no release`);

export const releasedFile = (release, name) => join(FOLDER, release, name);
